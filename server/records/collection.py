"""The storage that an app's procedures get from `ctx.collection`."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

from pydantic import BaseModel
from pymongo.errors import BulkWriteError

from schemas.base import PageRequest
from schemas.errors import ApiError, RefusedValue, invalid_field
from server.records.change_feed import as_past
from server.records.codec import RecordCodec, bad_name
from server.records.declarations import APP_RECORDS, require_name
from server.records.field_paths import stored_path
from server.records.matching import Condition
from server.records.ordering import Fields as SortFields
from server.records.ordering import Order
from server.records.store import AppStore
from server.records.uniqueness import clash_in, new_values, require_free
from server.records.watch import Watch
from server.store.database import Document
from server.store.ids import new_id
from server.store.tenant import Filter, TenantCollection
from server.store.transactions import Transaction

M = TypeVar("M", bound=BaseModel)
Fields = BaseModel | Mapping[str, Any]

_COMPARISONS = {"": "$eq", "!=": "$ne", "<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte", "in": "$in"}
_LARGEST_PAGE = 1000
_MOST_ROWS = 10_000
# The owner of the locks for `global_unique`.
_ALL_ORGANIZATIONS = "*"


class AppCollection(Generic[M]):
    """The records of one organization and environment, as instances of one model.

    In `where`, a key is a field and an optional comparison: `{"paid": False, "total >=": 100}`. A value
    is only ever a value, so a client's input is safe there.
    """

    def __init__(self, store: AppStore, name: str, model: type[M]) -> None:
        require_name(name)
        self._store = store
        self._name = name
        self._model = model
        declared = store.storage.collections.get(name)
        self._codec = RecordCodec(model, refreshes=declared is None)
        self._unique = (
            [each for each in declared.declared_indexes.values() if each.unique] if declared else []
        )

    @property
    def _records(self) -> TenantCollection:
        return self._store.records(self._name)

    async def insert(self, fields: Fields) -> M:
        """Store a new record, under a new id."""
        document = self._new_document(new_id("rec"), fields)
        record = self._codec.read_in_call(document)
        if not (self._unique or self._store.fence):
            # It can conflict with nothing, so it needs no transaction of its own.
            await self._save(self._store.transaction, None, document)
        elif self._unique or not await self._store.try_fenced_insert(self._name, document):
            await self._store.write(lambda transaction: self._save(transaction, None, document), queue=None)
        return record

    async def insert_many(self, rows: Sequence[Fields]) -> list[M]:
        """Store up to 10,000 new records, all or none, and return them in the order of `rows`."""
        if isinstance(rows, str) or not isinstance(rows, Sequence):
            raise TypeError("insert_many takes a list of models or dicts.")
        if len(rows) > _MOST_ROWS:
            message = f"At most {_MOST_ROWS:,} records can be stored at once. Send fewer at a time."
            raise RefusedValue(message, "BODY_TOO_LARGE")
        paced, documents = self._store.slots.paced, []
        # Sorted, since ids that are made in one microsecond have no order.
        ids = sorted([new_id("rec") async for _ in paced(rows)])
        async for position, fields in paced(enumerate(rows)):
            try:
                documents.append(self._new_document(ids[position], fields))
            except ApiError as error:
                error.message += f" (in row {position}, counting from 0)"
                error.details["row"] = position
                raise
        records = [self._codec.read_in_call(document) async for document in paced(documents)]
        if documents:
            await self._store.write(lambda transaction: self._save(transaction, None, *documents), queue=None)
        return records

    def _new_document(self, record_id: str, fields: Fields) -> Document:
        self._codec.check_fields(fields)
        return {"_id": record_id, "data": self._codec.data_of(record_id, fields)}

    async def get(self, id: str) -> M | None:
        """Return the record, or None. Another tenant's id counts as unknown."""
        found = await self._records.get(self._codec.filter_value(["id"], id))
        return self._codec.read_in_call(found) if found else None

    async def require(self, id: str) -> M:
        """Return the record. If there is none, the client gets NOT_FOUND."""
        if (record := await self.get(id)) is None:
            raise ApiError("NOT_FOUND", f"There is no such record in {self._name}. Check the id.")
        return record

    async def find(
        self,
        where: Filter | None = None,
        *,
        limit: int | None = None,
        newest_first: bool = False,
        sort: SortFields | None = None,
    ) -> list[M]:
        """The records that match, oldest first, or by `sort`: `"-priority"` or `("status", "-priority")`."""
        if limit is not None and not 0 < limit < 2**31:
            raise invalid_field("limit", "Give a limit from 1 to 2147483647")
        records, wanted = self._records, self._filter(where)
        if sort is not None:
            slices = Order(self._model, sort, newest_first=newest_first).slices(records, wanted, limit)
        else:
            slices = records.slices(wanted, limit=limit, newest_first=newest_first)
        # By id, since a record that changes during a sorted read can be met twice.
        found = {
            each["_id"]: self._codec.read_in_call(each) async for documents, _ in slices for each in documents
        }
        return list(found.values())

    async def page(
        self,
        where: Filter | None = None,
        *,
        cursor: str | None = None,
        limit: int = 50,
        newest_first: bool = False,
        sort: SortFields | None = None,
    ) -> tuple[list[M], str | None]:
        """One page of the records that match, and the cursor of the next: None after the last."""
        if not 0 < limit <= _LARGEST_PAGE:
            raise invalid_field("limit", f"Give a limit from 1 to {_LARGEST_PAGE}")
        records, wanted = self._records, self._filter(where)
        if sort is None:
            request = PageRequest.model_construct(
                cursor=self._codec.filter_value(["cursor"], cursor), limit=limit
            )
            found, following = await records.page(request, wanted, newest_first=newest_first)
        else:
            order = Order(self._model, sort, newest_first=newest_first)
            found, following = await order.page(records, wanted, cursor, limit)
        slices = records.slots.slices(found)
        return [self._codec.read_in_call(document) async for part in slices for document in part], following

    async def count(self, where: Filter | None = None) -> int:
        return await self._records.count(self._filter(where))

    def watch(self, where: Filter | None = None) -> Watch[M]:
        """The changes to the records that match, whichever process makes them. For a subscription."""
        return Watch(self._store, self._name, self._model, self._codec, self._conditions(where))

    async def update(self, id: str, changes: Fields, *, where: Filter | None = None) -> M | None:
        """Set some fields, and return the record. None if there is none, or it does not match `where`.

        The match and the change are one atomic step. Of a model, only the fields that were set count.
        """
        self._codec.check_fields(changes, of_record=id)
        wanted = {"$and": [self._filter({"id": id}), self._filter(where)]}

        async def change(transaction: Transaction) -> M | None:
            for before in await self._store.records(self._name, transaction).find(wanted):
                data = before["data"] | self._codec.changed(before, changes)
                # An earlier release, which may be running too, writes only over the revision that it read.
                after = {**before, "data": data, "revision": before.get("revision", 0) + 1}
                record = self._codec.read_in_call(after)
                await self._save(transaction, before, after)
                return record
            return None

        return await self._store.write(change, queue=f"record/{id}")

    async def delete(self, id: str) -> bool:
        """Delete the record, and return whether there was one."""
        wanted = self._filter({"id": id})

        async def remove(transaction: Transaction) -> bool:
            records = self._store.records(self._name, transaction)
            if found := await records.find(wanted):
                await records.rewrite(found[0]["_id"], as_past(found[0]), None)
            return bool(found)

        return await self._store.write(remove, queue=f"record/{id}")

    async def _save(self, transaction: Transaction | None, before: Document | None, *after: Document) -> None:
        """Replace `before` with its new version or, if it is None, insert new records."""
        records = self._store.records(self._name, transaction)
        if transaction:
            await self._check_unique(transaction, before, after)
        try:
            await (
                records.rewrite(before["_id"], as_past(before), *after) if before else records.insert(*after)
            )
        except BulkWriteError as error:
            if (clash := clash_in(error, self._name)) is None:
                raise
            if transaction:
                transaction.failure = clash
            raise clash from None

    async def _check_unique(
        self, transaction: Transaction, before: Document | None, after: Sequence[Document]
    ) -> None:
        """Look for a clash, where it cannot be left to the index.

        That is so until the index is built, and in an atomic mutation: the index's refusal would end the
        transaction, and the handler may want to catch the error and go on.
        """
        store, environment = self._store, self._store.tenant["environment"]
        for index in self._unique:
            is_ready = store.storage.indexes.is_ready(index)
            if is_ready and not store.transaction:
                continue
            added = [
                values
                async for each in store.slots.paced(after)
                if (values := new_values(index, before, each))
            ]
            if not added:
                continue
            owner, records = store, store.records(self._name, transaction)
            if index.is_global:
                owner = AppStore(store.storage, _ALL_ORGANIZATIONS, environment)
                records = transaction.collection(
                    APP_RECORDS, {"environment": environment, "collection": self._name}
                )
            if not is_ready:
                await owner.lock(transaction, f"unique/{self._name}")
            await require_free(records, index, added, store.slots)

    def _filter(self, where: Filter | None) -> Document:
        conditions = [{path: {comparison: value}} for path, comparison, value in self._conditions(where)]
        return {"$and": conditions} if conditions else {}

    def _conditions(self, where: Filter | None) -> list[Condition]:
        return [self._condition(key, value) for key, value in (where or {}).items()]

    def _condition(self, key: str, value: Any) -> Condition:
        path, _, comparison = key.partition(" ")
        steps = path.split(".")
        self._codec.require_field(steps[0])
        if comparison not in _COMPARISONS:
            if path not in self._model.model_fields:
                # The path leads into a dict, whose keys a caller may have chosen.
                raise RefusedValue("A filter has an unknown comparison, or a key with a space in it.")
            raise bad_name(key, f"{key!r} has an unknown comparison. Use one of:{' '.join(_COMPARISONS)}.")
        stored = self._codec.filter_value(steps, value)
        if comparison == "in" and not isinstance(stored, list):
            raise bad_name(key, f"{key!r} takes a list.")
        return Condition(stored_path(path), _COMPARISONS[comparison], stored)
