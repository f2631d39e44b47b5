"""A collection that is bound to one tenant: to its documents, and to its concurrency limit."""

import itertools
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import bson
from pymongo import DeleteOne, ReplaceOne, ReturnDocument

from schemas.base import PageRequest
from server.fairness.slots import SLICE, TenantSlots, slots_of
from server.store.batching.common import Bounds, Wanted, batcher_of
from server.store.batching.reads import GetBatcher
from server.store.batching.writes import InsertBatcher
from server.store.database import Collection, Document, Session

T = TypeVar("T")
Filter = Mapping[str, Any]
Operators = Filter | Sequence[Filter]
"""An update: MongoDB's operators, or a pipeline."""
Batches = AsyncGenerator[tuple[list[Document], int], None]
"""Documents, some hundreds at a time, with their bytes."""

_PAGE_BYTES = 2 * 1024 * 1024
_SLICE_BYTES = 192 * 1024
_BYTES_WITHOUT_YIELDING = 32 * 1024


class Gate(Protocol):
    """Runs a query when it may, and can cut it off."""

    def __call__(self, query: Callable[[], Awaitable[T]], /) -> Awaitable[T]: ...


class TenantCollection:
    """Adds `tenant` to every filter and to every new document. `visible` narrows the filters further.

    Outside a transaction, reads by id and single inserts are batched with those of other callers, and other
    queries wait for one of the organization's slots. All go through `gate` if there is one. Long results are
    read in slices.
    """

    def __init__(
        self,
        collection: Collection,
        tenant: Filter,
        *,
        visible: Filter | None = None,
        session: Session | None = None,
        gate: Gate | None = None,
    ) -> None:
        self._collection = collection
        self._tenant = tenant
        self._visible = visible or {}
        self._session = session
        self._gate: Gate = gate or _at_once
        self._organization_id = tenant.get("organization_id", "")

    @cached_property
    def slots(self) -> TenantSlots:
        return slots_of(self._organization_id)

    def _within(self, where: Filter | None) -> Document:
        return {"$and": [self._tenant, *filter(None, (self._visible, where))]}

    def _bound_fields(self) -> Bounds:
        return *self._tenant.items(), *self._visible.items()

    def _ask(self, query: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        async def in_slot() -> T:
            async with self.slots.queries:
                return await query()

        # A transaction has its slot already, and must not stand idle.
        return self._gate(query if self._session else in_slot)

    async def get(self, document_id: str) -> Document | None:
        where = {"_id": {"$eq": document_id}}
        if self._session:
            return await self._ask(
                lambda: self._collection.find_one(self._within(where), session=self._session)
            )
        found = None
        if self._organization_id:
            batcher = batcher_of(GetBatcher, self._collection)
            wanted = Wanted(document_id, self._bound_fields())
            found = await self._gate(lambda: batcher.get(wanted, self._organization_id))
        return next(iter(await self.find(where) if found is None else found), None)

    async def slices(
        self,
        where: Filter | None = None,
        *,
        limit: int | None = None,
        newest_first: bool = False,
        without: Sequence[str] = (),
        sort: Sequence[tuple[str, int]] = (),
    ) -> Batches:
        """Yield the documents that match, in order of `sort` or else of id."""
        cursor = self._collection.find_raw_batches(
            self._within(where),
            dict.fromkeys(without, False) or None,
            session=self._session,
            sort=list(sort) or [("_id", -1 if newest_first else 1)],
            limit=limit or 0,
            batch_size=SLICE,
        )
        try:
            async with AsyncExitStack() as stack:
                for number in itertools.count():
                    if not cursor.delegate.alive:
                        return
                    if number == 1 and not self._session:
                        await stack.enter_async_context(self.slots.long_reads)
                    for batch in await self._ask(lambda: cursor.to_list(1)):
                        for raw in _cut(cast(bytes, batch)):
                            if len(raw) > _BYTES_WITHOUT_YIELDING:
                                await self.slots.yield_to_others()
                            yield bson.decode_all(raw, self._collection.codec_options), len(raw)
        except GeneratorExit:
            # MongoDB drops a cursor that cannot be closed, in time or with its transaction.
            with suppress(Exception):
                await self._ask(cursor.close)
            raise

    async def find(
        self,
        where: Filter | None = None,
        *,
        limit: int | None = None,
        newest_first: bool = False,
        without: Sequence[str] = (),
    ) -> list[Document]:
        slices = self.slices(where, limit=limit, newest_first=newest_first, without=without)
        return [document async for documents, _ in slices for document in documents]

    async def page(
        self,
        request: PageRequest,
        where: Filter | None = None,
        *,
        newest_first: bool = False,
        without: Sequence[str] = (),
    ) -> tuple[list[Document], str | None]:
        """One page of documents, and the cursor of the next. A page of some megabytes ends early."""
        if request.cursor:
            where = {"$and": [where or {}, {"_id": {"$lt" if newest_first else "$gt": request.cursor}}]}
        slices = self.slices(where, limit=request.limit + 1, newest_first=newest_first, without=without)
        found, has_more = await fill_page(slices, request.limit)
        return found, found[-1]["_id"] if has_more else None

    async def count(self, where: Filter | None = None) -> int:
        return await self._ask(
            lambda: self._collection.count_documents(self._within(where), session=self._session)
        )

    async def aggregate(self, where: Filter, stages: Sequence[Filter]) -> list[Document]:
        pipeline = [{"$match": self._within(where)}, *stages]
        return await self._ask(
            lambda: self._collection.aggregate(pipeline, session=self._session, batchSize=8 * SLICE).to_list(
                None
            )
        )

    async def insert(self, *documents: Document) -> None:
        stamped = [{**document, **self._tenant} for document in documents]
        if len(stamped) == 1 and not self._session:
            batcher = batcher_of(InsertBatcher, self._collection)
            if await self._gate(lambda: batcher.insert(stamped[0], self._organization_id)):
                return
        await self._ask(lambda: self._collection.insert_many(stamped, session=self._session))

    async def try_insert_under(self, parents: "TenantCollection", parent_id: str, document: Document) -> bool:
        """Insert in a batch whose transaction also writes the parent, and so conflicts with its deletion.

        False if nothing was stored, as when the parent is missing or busy.
        """
        batcher = batcher_of(InsertBatcher, self._collection, parents._collection)
        stamped, parent = {**document, **self._tenant}, Wanted(parent_id, parents._bound_fields())
        return await self._gate(lambda: batcher.insert(stamped, self._organization_id, parent))

    async def set(self, document_id: str, fields: Filter) -> Document | None:
        """Set fields, and return the document as it now is, or None if there is none."""
        changes = {name: value for name, value in fields.items() if name != "_id"}
        return await self.update({"_id": document_id}, {"$set": {**changes, **self._tenant}})

    async def update(self, where: Filter, operators: Operators, *, upsert: bool = False) -> Document | None:
        """Change one document, and return it as it now is, or None if none matches."""
        updated: Document | None = await self._ask(
            lambda: self._collection.find_one_and_update(
                self._within(where),
                operators,
                upsert=upsert,
                return_document=ReturnDocument.AFTER,
                session=self._session,
            )
        )
        return updated

    async def rewrite(self, versions: Sequence[tuple[str, Document | None]]) -> None:
        """Replace the document of each id with its version, in turn and in one step. None deletes it."""
        writes: list[DeleteOne | ReplaceOne[Document]] = []
        for document_id, version in versions:
            where = self._within({"_id": document_id})
            writes.append(
                DeleteOne(where) if version is None else ReplaceOne(where, {**version, **self._tenant})
            )
        await self._ask(lambda: self._collection.bulk_write(writes, session=self._session))

    async def update_all(self, where: Filter, operators: Operators) -> int:
        """Change every document that matches, and return how many did."""
        done = await self._ask(
            lambda: self._collection.update_many(self._within(where), operators, session=self._session)
        )
        return done.matched_count

    async def upsert(self, where: Filter, operators: Operators) -> Document:
        """`update`, on a new document with the fields of `where` if there is none."""
        updated = await self.update(where, operators, upsert=True)
        assert updated is not None
        return updated

    async def take(self, document_id: str) -> Document | None:
        """Delete a document, and return what it was."""
        where = self._within({"_id": document_id})
        taken: Document | None = await self._ask(
            lambda: self._collection.find_one_and_delete(where, session=self._session)
        )
        return taken

    async def delete(self, where: Filter) -> int:
        done = await self._ask(
            lambda: self._collection.delete_many(self._within(where), session=self._session)
        )
        return done.deleted_count


def _at_once(query: Callable[[], Awaitable[T]]) -> Awaitable[T]:
    return query()


def _cut(batch: bytes) -> Iterator[bytes]:
    """Cut a run of BSON documents into slices of about _SLICE_BYTES. Each begins with its length."""
    start = end = 0
    while len(batch) - start > _SLICE_BYTES:
        while end - start < _SLICE_BYTES:
            end += int.from_bytes(batch[end : end + 4], "little")
        yield batch[start:end]
        start = end
    if start < len(batch):
        yield batch[start:]


async def fill_page(slices: Batches, limit: int) -> tuple[list[Document], bool]:
    """Take up to `limit` documents, or some megabytes of them, and say whether more follow."""
    found: list[Document] = []
    size = 0
    async with aclosing(slices):
        async for documents, more_bytes in slices:
            if size > _PAGE_BYTES and documents:
                return found[:limit], True
            found += documents
            size += more_bytes
    return found[:limit], len(found) > limit


def with_id(document: Document) -> Document:
    """A stored document, ready for an output model."""
    return {**document, "id": document["_id"]}
