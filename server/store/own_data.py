"""The storage that an operator's own procedures get from `ctx.collection`.

All their records share one MongoDB collection. A record's fields sit under `data`, where no name can
reach the tenant beside it, and its id is always made here.
"""

import re
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from schemas.base import PageRequest
from schemas.errors import invalid_field
from server.store.database import Database, Document
from server.store.ids import new_id
from server.store.indexes import declare_index
from server.store.own_values import stored_name
from server.store.record_codec import RecordCodec
from server.store.tenant import Filter, Guard, TenantCollection

M = TypeVar("M", bound=BaseModel)
Fields = BaseModel | Mapping[str, Any]

OWN_RECORDS = "own_records"
declare_index(OWN_RECORDS, "organization_id", "environment", "collection", "_id")

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_COMPARISONS = {"": "$eq", "!=": "$ne", "<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte", "in": "$in"}
_LARGEST_PAGE = 1000


class OwnCollection(Generic[M]):
    """The records of one organization and environment, as instances of one model.

    In `where`, a key is a field and an optional comparison: `{"paid": False, "total >=": 100}`. A value
    is only ever a value, so a client's input is safe there.
    """

    def __init__(self, database: Database, tenant: Filter, name: str, model: type[M], guard: Guard) -> None:
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} cannot be a collection's name. Use one word, such as 'invoices'.")
        self._codec = RecordCodec(model)
        self._records = TenantCollection(database[OWN_RECORDS], {**tenant, "collection": name}, guard=guard)

    async def insert(self, fields: Fields) -> M:
        """Store a new record, under a new id."""
        given = dict(fields)
        if "id" in given:
            raise ValueError("The collection gives a record its id. Leave `id` out.")
        record_id = new_id("rec")
        document = {"_id": record_id, "data": self._codec.data_of(record_id, fields)}
        record = self._codec.read(document)
        await self._records.insert(document)
        return record

    async def get(self, id: str) -> M | None:
        """The record, or None. Another tenant's id is an unknown one."""
        found = await self._records.find(self._filter({"id": id}))
        return self._codec.read(found[0]) if found else None

    async def find(
        self, where: Filter | None = None, *, limit: int | None = None, newest_first: bool = False
    ) -> list[M]:
        """The records that match, oldest first."""
        if limit is not None and not 0 < limit < 2**31:
            raise invalid_field("limit", "Give a limit from 1 to 2147483647")
        slices = self._records.slices(self._filter(where), limit=limit, newest_first=newest_first)
        return [self._codec.read(document) async for documents, _ in slices for document in documents]

    async def page(
        self,
        where: Filter | None = None,
        *,
        cursor: str | None = None,
        limit: int = 50,
        newest_first: bool = False,
    ) -> tuple[list[M], str | None]:
        """One page of the records that match, and the cursor of the next: None after the last."""
        if not 0 < limit <= _LARGEST_PAGE:
            raise invalid_field("limit", f"Give a limit from 1 to {_LARGEST_PAGE}")
        request = PageRequest.model_construct(cursor=cursor, limit=limit)
        found, following = await self._records.page(request, self._filter(where), newest_first=newest_first)
        slices = self._records.share.slices(found)
        return [self._codec.read(document) async for part in slices for document in part], following

    async def count(self, where: Filter | None = None) -> int:
        return await self._records.count(self._filter(where))

    async def update(self, id: str, changes: Fields, *, where: Filter | None = None) -> M | None:
        """Set some fields, and return the record. None if there is none, or it does not match `where`.

        The match and the change are one atomic step. Of a model, only the fields that were set count.
        """
        given = dict(changes)
        if isinstance(changes, BaseModel):
            given = {name: given[name] for name in changes.model_fields_set}
        if given.pop("id", id) != id:
            raise ValueError("A record's id cannot change.")
        wanted = {"$and": [self._filter({"id": id}), self._filter(where)]}
        while found := await self._records.find(wanted):
            before = found[0]
            data = before["data"] | self._codec.changed(before, given)
            record = self._codec.read({**before, "data": data})
            # The model has approved the whole record, so it is written only over the one that was read.
            unchanged = {"_id": before["_id"], "revision": before.get("revision")}
            if await self._records.update(unchanged, {"$set": {"data": data}, "$inc": {"revision": 1}}):
                return record
        return None

    async def delete(self, id: str) -> bool:
        """Whether there was such a record."""
        return await self._records.delete(self._filter({"id": id})) > 0

    def _filter(self, where: Filter | None) -> Document:
        conditions = [self._condition(key, value) for key, value in (where or {}).items()]
        return {"$and": conditions} if conditions else {}

    def _condition(self, key: str, value: Any) -> Document:
        path, _, comparison = key.partition(" ")
        steps = path.split(".")
        self._codec.require_field(steps[0])
        if comparison not in _COMPARISONS:
            raise ValueError(f"{key!r} has an unknown comparison. Use one of:{' '.join(_COMPARISONS)}.")
        stored = self._codec.filter_value(steps, value)
        if comparison == "in" and not isinstance(stored, list):
            raise ValueError(f"{key!r} takes a list.")
        field = "_id" if path == "id" else ".".join(["data", *map(stored_name, steps)])
        return {field: {_COMPARISONS[comparison]: stored}}
