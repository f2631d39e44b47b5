"""Finding the records that match a filter as they read, though some may be stored in an older form.

MongoDB answers by itself wherever it can. A record is *outdated* for a query if it lacks an upgrade, or a
field that the query uses and that only a read supplies. While the tenant has one, the query is answered here
instead.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import bson

from schemas.base import PageRequest
from server.records.absent_fields import NOT_CONSTANT, constant_default, lacking
from server.records.codec import stored_name
from server.records.field_paths import FieldPath, value_at
from server.records.filters import Where, any_of
from server.records.ordering import Order
from server.records.record_format import RecordFormat
from server.store.database import Document, in_driver_thread
from server.store.tenant import Batches, TenantCollection, fill_page

StoreGenerated = Callable[[list[Document], set[str]], Awaitable[list[Document]]]

_KEPT_BEYOND_LIMIT = 2000


class Judge:
    """Compares stored records with a filter, by the values that they read as."""

    def __init__(self, form: RecordFormat[Any], where: Where, also: Sequence[FieldPath] = ()) -> None:
        """`also` has the paths that are sorted, grouped or summed."""
        self._form = form
        self.where = where
        self._paths = [path for path in (*(term.path for term in where.terms), *also) if path.stored != "_id"]
        self.names = {path.names[0] for path in self._paths}

    def view(self, document: Document) -> Document:
        """Return a document that has the query's fields as they read."""
        if not self._paths:
            return document
        if self._form.has_our_version(document):
            # A read is slow, and most records need none.
            view = {**document, "data": self._defaults | document["data"]}
            values = (value_at(view, path.stored, missing={}) for path in self._paths)
            if not any(isinstance(value, dict | list) for value in values):
                return view
        return self._form.as_read(document, self.names)

    @cached_property
    def _defaults(self) -> Document:
        found = {stored_name(path.names[0]): constant_default(path, self._form.codec) for path in self._paths}
        return {name: default for name, default in found.items() if default is not NOT_CONSTANT}

    def matches(self, document: Document) -> bool:
        return self.where.matches(self.view(document))


class Selection:
    def __init__(
        self,
        records: TenantCollection,
        form: RecordFormat[Any],
        where: Where,
        store_generated: StoreGenerated,
        also: Sequence[FieldPath] = (),
    ) -> None:
        self.records = records
        self.where = where
        self._form = form
        self._judge = Judge(form, where, also)
        self._store_generated = store_generated
        self._lacking = [each for term in where.terms for each in term.lacking]
        for path in also:
            # MongoDB takes what is missing for None.
            self._lacking += lacking(path, from_depth=int(constant_default(path, form.codec) is None))
            if "object" in path.stored_types:
                # A read may add keys to an object, drop some, or put them in another order.
                self._lacking.append({path.stored: {"$type": "object"}})

    async def meets_outdated(self) -> bool:
        probes = [self._form.older] if self._judge.names and self._form.older else []
        if self._lacking:
            probes.append({"$and": [self.where.candidates, any_of(self._lacking)]})
        for probe in probes:
            if await self.records.aggregate(probe, [{"$limit": 1}, {"$project": {"_id": True}}]):
                return True
        return False

    async def scan(
        self, within: Document | None = None, *, newest_first: bool = False
    ) -> AsyncGenerator[tuple[list[tuple[Document, Document]], int], None]:
        """Yield the records that match, each with its view, in order of id and with their bytes.

        One cursor reads both kinds of record, so one that is rewritten meanwhile is met exactly once.
        """
        wanted = any_of([self.where.candidates, *filter(None, [self._form.older])])
        slices = self.records.slices({"$and": [wanted, within or {}]}, newest_first=newest_first)
        async with aclosing(slices):
            async for documents, size in slices:
                found = []
                stored = await self._store_generated(documents, self._judge.names)
                await self.records.slots.yield_to_others()
                async for document in self.records.slots.paced(stored):
                    if self.where.matches(view := self._judge.view(document)):
                        found.append((document, view))
                yield found, size * len(found) // len(documents)

    async def count(self) -> int:
        if not await self.meets_outdated():
            return await self.records.count(self.where.query)
        return sum([len(found) async for found, _ in self.scan()])

    async def slices(
        self, limit: int | None, *, newest_first: bool = False, order: Order | None = None
    ) -> Batches:
        if not await self.meets_outdated():
            if order:
                return order.slices(self.records, self.where.query, limit)
            return self.records.slices(self.where.query, limit=limit, newest_first=newest_first)
        if order:
            return _sliced([document for document, _ in await self._sorted(order, None, limit)])
        return self._by_id(None, limit, newest_first)

    async def page(self, request: PageRequest, *, newest_first: bool) -> tuple[list[Document], str | None]:
        if not await self.meets_outdated():
            return await self.records.page(request, self.where.query, newest_first=newest_first)
        within = {"_id": {"$lt" if newest_first else "$gt": request.cursor}} if request.cursor else None
        found, has_more = await fill_page(self._by_id(within, request.limit + 1, newest_first), request.limit)
        return found, found[-1]["_id"] if has_more else None

    async def sorted_page(
        self, order: Order, cursor: str | None, limit: int
    ) -> tuple[list[Document], str | None]:
        if not await self.meets_outdated():
            return await order.page(self.records, self.where.query, cursor, limit)
        after = await order.position_of(cursor, self.records, self._judge.view) if cursor else None
        first = await self._sorted(order, after, limit + 1)
        found, has_more = await fill_page(_sliced([document for document, _ in first]), limit)
        return found, order.cursor_at(first[len(found) - 1][1]) if has_more else None

    async def _by_id(self, within: Document | None, limit: int | None, newest_first: bool) -> Batches:
        async with aclosing(self.scan(within, newest_first=newest_first)) as scan:
            async for found, size in scan:
                yield [document for document, _ in found[:limit]], size
                if limit is not None and (limit := limit - len(found)) <= 0:
                    return

    async def _sorted(
        self, order: Order, after: list[Any] | None, limit: int | None
    ) -> list[tuple[Document, Document]]:
        """Return the first records in an order, each with its view. Few others are kept in memory."""
        start = after and order.rank(after)
        ranked: list[tuple[Any, Document, Document]] = []
        async for found, _ in self.scan():
            for document, view in found:
                rank = order.rank(order.position(view))
                if not start or start < rank:
                    ranked.append((rank, document, view))
            if limit and len(ranked) > limit + _KEPT_BEYOND_LIMIT:
                ranked = sorted(ranked, key=itemgetter(0))[:limit]
        ranked = await in_driver_thread(partial(sorted, ranked, key=itemgetter(0)))
        return [(document, view) for _, document, view in ranked[:limit]]


async def _sliced(documents: list[Document]) -> Batches:
    for document in documents:
        yield [document], len(bson.encode(document))
