"""The storage that an app's procedures get from `ctx.collection`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from schemas.base import PageRequest
from schemas.errors import ApiError, RefusedValue, invalid_field
from server.records.declarations import require_name
from server.records.field_paths import FieldPath, stored_path, value_at
from server.records.filters import Filter, Where
from server.records.nested_changes import expanded, nested_paths, require_siblings_kept, with_changes
from server.records.ordering import Fields as SortFields
from server.records.ordering import Order
from server.records.record_format import Fields, RecordFormat, format_of
from server.records.saving import Saver, Write
from server.records.selection import Judge, Selection
from server.records.store import AppStore
from server.records.totals import Grouping, Total
from server.records.watch import Watch
from server.store.database import Document
from server.store.ids import new_id
from server.store.transactions import Transaction

M = TypeVar("M", bound=BaseModel)

_LARGEST_PAGE = 1000
_MOST_ROWS = 10_000


class AppCollection(Generic[M]):
    """The records of one organization and environment, as instances of one model.

    In `where`, a key is a field and an optional comparison: `{"paid": False, "total >=": 100}`. A value
    is only ever a value, so a client's input is safe there.

    `ctx.collection(name, model)` obeys a `Collection` of that name, if one is declared. A filter is checked
    against the model, and the error names the field. Any number suits a numeric field, and text suits a type
    that is stored as text. A `date` for a `datetime` works only with `>=` and `<`, as the start of that day
    in UTC. A field of type `Any` takes every value, and so does one with its own validator, except that times
    are still checked. A few rare scripts have no letter case in MongoDB. To compare, sort or group by a whole
    object, the server must read the records itself, so name the object's fields instead.
    """

    def __init__(self, store: AppStore, name: str, model: type[M]) -> None:
        require_name(name)
        self._store = store
        self._name = name
        declared = store.storage.collections.get(name)
        self._format: RecordFormat[M] = format_of(model, declared)
        self._model, self._codec = model, self._format.codec
        self._saver = Saver(store, name, declared)

    async def insert(self, fields: Fields) -> M:
        """Store a new record, under a new id."""
        document = self._format.new(new_id("rec"), fields)
        record, writes = self._format.read(document), [Write(None, document)]
        if not (self._saver.unique or self._store.fence):
            # It can conflict with nothing, so it needs no transaction of its own.
            await self._saver.save(self._store.transaction, writes)
        elif self._saver.unique or not await self._store.try_fenced_insert(self._name, document):
            await self._store.write(lambda transaction: self._saver.save(transaction, writes), queue=None)
        return record

    async def insert_many(self, rows: Sequence[Fields]) -> list[M]:
        """Store up to 10,000 new records, all or none, and return them in the order of `rows`.

        If a row does not fit the model, the error's `data.row` is its position, counting from 0.
        """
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
                documents.append(self._format.new(ids[position], fields))
            except ApiError as error:
                error.message += f" (in row {position}, counting from 0)"
                error.details["row"] = position
                raise
        records = [self._format.read(document) async for document in paced(documents)]
        if writes := [Write(None, document) for document in documents]:
            await self._store.write(lambda transaction: self._saver.save(transaction, writes), queue=None)
        return records

    async def get(self, id: str) -> M | None:
        """Return the record, or None. Another tenant's id counts as unknown."""
        found = await self._store.records(self._name).get(self._codec.filter_value(["id"], id))
        if found and self._format.lacks_generated(found):
            (found,) = await self._store_generated([found])
        return self._format.read(found) if found else None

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
        """The records that match, oldest first, or by `sort`: `"-priority"` or `("status", "-priority")`.

        An enum sorts by its value, and bytes by their length first.
        """
        _check_limit(limit, 2**31 - 1)
        order = None if sort is None else Order(self._model, sort, newest_first=newest_first)
        selection = self._select(self._where(where), order.paths if order else ())
        # By id, since a record that changes during a sorted read can be met twice.
        found: dict[str, M] = {}
        async for documents, _ in await selection.slices(limit, newest_first=newest_first, order=order):
            found |= {each["_id"]: self._format.read(each) for each in await self._store_generated(documents)}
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
        """One page of the records that match, and the cursor of the next: None after the last.

        A damaged cursor, or one from another order, gives INVALID_INPUT. Sort values of over about 1 KB do
        not fit in a cursor, which then names its record. It is refused once those values change or the record
        is deleted.
        """
        _check_limit(limit, _LARGEST_PAGE)
        if sort is None:
            request = PageRequest.model_construct(
                cursor=self._codec.filter_value(["cursor"], cursor), limit=limit
            )
            found, following = await self._select(self._where(where)).page(request, newest_first=newest_first)
        else:
            order = Order(self._model, sort, newest_first=newest_first)
            found, following = await self._select(self._where(where), order.paths).sorted_page(
                order, cursor, limit
            )
        slices = self._store.slots.slices(await self._store_generated(found))
        return [self._format.read(document) async for part in slices for document in part], following

    async def count(self, where: Filter | None = None) -> int:
        return await self._select(self._where(where)).count()

    async def totals(
        self, where: Filter | None = None, by: str | Sequence[str] = (), sum: str | Sequence[str] = ()
    ) -> list[Total]:
        """Count the records that match, and sum some of their fields, for each value of `by` in order.

        A row's `key` is the group's value, or a tuple if `by` is a tuple or a list. With no `by` there is one
        row, even if nothing matches. A sum has its field's type, and leaves out None.
        """
        grouping = Grouping(self._model, by, sum)
        return await grouping.totals(self._select(self._where(where), grouping.paths))

    def watch(self, where: Filter | None = None) -> Watch[M]:
        """The changes to the records that match, whichever process makes them. For a subscription."""
        return Watch(self._store, self._name, self._format, Judge(self._format, self._where(where)))

    async def update(self, id: str, changes: Fields, *, where: Filter | None = None) -> M | None:
        """Set some fields, and return the record. None if there is none, or it does not match `where`.

        The match and the change are one atomic step. Of a model, only the fields that were set count. In a
        dict, a key may be a path, such as `"to.city"`.

        A path may also be a tuple, and must be one in a model with `extra="allow"`.
        """
        change, judge = self._changer(changes, id), Judge(self._format, self._where(where))
        record_id = self._codec.filter_value(["id"], id)

        async def update(transaction: Transaction) -> M | None:
            before = await self._store.records(self._name, transaction).get(record_id)
            if before is None or not judge.matches(before):
                return None
            return await self._save_one(transaction, before, change(before))

        return await self._store.write(update, queue=f"record/{id}")

    async def update_many(self, where: Filter, changes: Fields, *, limit: int | None = None) -> int:
        """Do `update` on the records that match, all or none, and return how many."""
        return await self._change_many(where, self._changer(changes, None), limit)

    async def upsert(self, where: Mapping[str, Any], fields: Fields) -> M:
        """Update the record that `where` names by a unique field, or else insert it.

        A new record has the fields of both dicts, and `where` wins if they differ.
        """
        entries = [index.unique for index in self._saver.unique]
        if not (isinstance(where, Mapping) and set(where) in map(set, entries)):
            raise ValueError(
                f"upsert takes as `where` the fields of one entry of `unique`: any of {entries}."
            )
        if None in where.values():
            raise RefusedValue(f"upsert needs a value for {' and '.join(where)}.", path=list(where)[:1])
        wanted, change = self._where(where), self._changer(fields, None)

        async def upsert(transaction: Transaction) -> M:
            if not (found := await self._all(transaction, wanted, 1)):
                new = self._format.new(new_id("rec"), self._merged(where, fields))
                # A validator may have changed the value, as by lowering an address, to one that is stored.
                stored = {path: {"$eq": value_at(new, path)} for path in map(stored_path, where)}
                if not (found := await self._store.records(self._name, transaction).find(stored, limit=1)):
                    return await self._save_one(transaction, None, new)
            return await self._save_one(transaction, found[0], change(found[0]))

        return await self._store.write(upsert, queue=f"upsert/{self._name}/{hash(repr(where))}")

    async def delete(self, id: str) -> bool:
        """Delete the record, and return whether there was one."""
        record_id = self._codec.filter_value(["id"], id)

        async def delete(transaction: Transaction) -> bool:
            if found := await self._store.records(self._name, transaction).get(record_id):
                await self._saver.save(transaction, [Write(found, None)])
            return bool(found)

        return await self._store.write(delete, queue=f"record/{id}")

    async def delete_many(self, where: Filter, *, limit: int | None = None) -> int:
        """Delete the records that match, all or none, and return how many. `limit` takes the oldest."""

        def delete(document: Document) -> None:
            # This raises if the record is too new or fails an upgrade, so that a filter may misjudge it.
            if where:
                self._format.upgraded(document)

        return await self._change_many(where, delete, limit)

    def _where(self, where: Filter | None) -> Where:
        return Where(self._model, self._codec, where)

    def _select(
        self, where: Where, also: Sequence[FieldPath] = (), transaction: Transaction | None = None
    ) -> Selection:
        async def store_generated(documents: list[Document], names: set[str]) -> list[Document]:
            return await self._store_generated(documents, names, transaction)

        return Selection(
            self._store.records(self._name, transaction), self._format, where, store_generated, also
        )

    async def _all(self, transaction: Transaction, where: Where, limit: int) -> list[Document]:
        slices = await self._select(where, transaction=transaction).slices(limit)
        return [document async for documents, _ in slices for document in documents]

    def _changer(self, changes: Fields, record_id: str | None) -> Callable[[Document], Document]:
        """Check `changes`, and return a function that applies them to a stored record."""
        self._codec.check_fields(changes, of_record=record_id)
        if not (paths := nested_paths(self._model, changes)):
            return lambda before: self._format.changed(before, changes)
        assert isinstance(changes, Mapping)
        for name in changes.keys() - paths.keys():
            self._codec.require_field(name)

        def change(before: Document) -> Document:
            record = self._format.read(before)
            after = self._format.changed(before, with_changes(record, changes, paths))
            require_siblings_kept(self._codec, record, self._format.read(after), paths.values())
            return after

        return change

    def _merged(self, where: Mapping[str, Any], fields: Fields) -> Fields:
        """Return the fields of an upsert's new record. A model stays one if it can, to keep its origin."""
        given = dict(fields) if isinstance(fields, Mapping) else vars(fields) | (fields.model_extra or {})
        if isinstance(fields, BaseModel) and all(
            name in given and given[name] == where[name] for name in where
        ):
            return fields
        paths = {key: path.names for key, path in nested_paths(self._model, given).items()}
        named = [(paths.get(key, (key,)), value) for key, value in given.items()]
        return expanded([*named, *((tuple(name.split(".")), value) for name, value in where.items())])

    async def _save_one(self, transaction: Transaction, before: Document | None, after: Document) -> M:
        record = self._format.read(after)
        await self._saver.save(transaction, [Write(before, after)])
        return record

    async def _change_many(
        self, where: Filter, change: Callable[[Document], Document | None], limit: int | None
    ) -> int:
        if where is None:
            raise TypeError("Give a filter. For all of the tenant's records, that is {}.")
        _check_limit(limit, _MOST_ROWS)
        wanted = self._where(where)

        async def change_all(transaction: Transaction) -> int:
            async with nullcontext() if self._store.transaction else transaction.kept_alive():
                found = await self._all(transaction, wanted, limit or _MOST_ROWS + 1)
                if len(found) > _MOST_ROWS:
                    message = f"Over {_MOST_ROWS:,} records match, which is too many to change at once."
                    raise RefusedValue(message, "BODY_TOO_LARGE")
                # All are checked before any is written, so a transaction that catches a refusal has none.
                writes = [Write(each, change(each)) async for each in self._store.slots.paced(found)]
                await self._saver.save(transaction, writes)
            return len(writes)

        return await self._store.write(change_all, queue=f"many/{self._name}")

    async def _store_generated(
        self, documents: list[Document], among: set[str] | None = None, within: Transaction | None = None
    ) -> list[Document]:
        """Store what a `default_factory` gives these records, so that every read gets the same values."""
        if not (ids := [each["_id"] for each in documents if self._format.lacks_generated(each, among)]):
            return documents

        async def store(transaction: Transaction) -> dict[str, Document]:
            # Read again, since another reader may have been first.
            found = await self._store.records(self._name, transaction).find({"_id": {"$in": ids}})
            writes = []
            async for before in self._store.slots.paced(found):
                # One that cannot be read, or stored, fails only the read that returns it.
                with suppress(ApiError, ValueError):
                    if after := self._format.with_generated(before):
                        writes.append(Write(before, after))
            await self._saver.save(transaction, writes, is_capped=False)  # Reading goes on at the cap.
            return {each["_id"]: each for each in (*found, *(after for _, after in writes if after))}

        stored = await (
            store(within) if within else self._store.write(store, queue=f"generated/{self._name}")
        )
        return [stored.get(each["_id"], each) for each in documents]


def _check_limit(limit: int | None, most: int) -> None:
    if limit is not None and not 0 < limit <= most:
        raise invalid_field("limit", f"Give a limit from 1 to {most}")
