"""Rewriting the records of all tenants that lack one of their collection's upgrades."""

from typing import Any, NamedTuple

import bson
from pymongo import ReplaceOne

from schemas.errors import ApiError
from server.fairness.slots import TenantSlots
from server.records.codec import UnreadableRecord
from server.records.declarations import APP_RECORDS, Collection
from server.records.record_format import RecordFormat, UpgradeFailed
from server.store.bulk import write_all
from server.store.database import Database, Document
from server.store.tenant import TenantCollection, fill_page

_BATCH_SIZE = 250
_LARGEST_RECORD_BYTES = 16 * 1024 * 1024


class Batch(NamedTuple):
    last_id: str
    size: int
    failures: list[Document]
    """Each record that stays as it was, with its tenant and the cause."""


class Upgrader:
    def __init__(self, database: Database, collection: Collection[Any]) -> None:
        self._stored = database[APP_RECORDS]
        self._records = TenantCollection(self._stored, {"collection": collection.name})
        self._format = RecordFormat(collection.model, collection)
        self._older = self._format.older or {}

    async def remaining(self) -> tuple[int, str | None]:
        """Return how many records lack an upgrade, and the newest one's id."""
        summary: Document = {"$group": {"_id": None, "count": {"$sum": 1}, "newest": {"$max": "$_id"}}}
        found = await self._records.aggregate(self._older, [summary])
        return (found[0]["count"], found[0]["newest"]) if found else (0, None)

    async def upgrade_batch(self, after: str, slots: TenantSlots) -> Batch | None:
        """Rewrite some records whose ids follow `after`, or return None if none is left."""
        slices = self._records.slices({**self._older, "_id": {"$gt": after}}, limit=_BATCH_SIZE)
        found, _ = await fill_page(slices, _BATCH_SIZE)
        if not found:
            return None
        failures, written, writes = [], [], []
        await slots.yield_to_others()
        async for document in slots.paced(found):
            try:
                rewritten = self._format.rewritten(document)
                if len(bson.encode(rewritten)) > _LARGEST_RECORD_BYTES:
                    raise ApiError("BODY_TOO_LARGE", "It would be over 16 MB.")
            except Exception as error:
                failures.append(_failure(document, _cause(error)))
                continue
            # A record that has been updated or deleted since it was read matches nothing.
            writes.append(
                ReplaceOne({"_id": document["_id"], "revision": document.get("revision")}, rewritten)
            )
            written.append(document)
        for position in await write_all(self._stored, writes):
            failures.append(_failure(written[position], "Another record has the value of a unique field."))
        return Batch(found[-1]["_id"], len(found), failures)


def _cause(error: Exception) -> str:
    """Only the server's own messages are sure to hold no value of the record."""
    is_ours = isinstance(error, ApiError | UpgradeFailed | UnreadableRecord)
    return str(error)[:500] if is_ours else f"A validator raised {type(error).__name__}."


def _failure(document: Document, cause: str) -> Document:
    tenant = {"organizationId": document["organization_id"], "environment": document["environment"]}
    return {"id": document["_id"], **tenant, "cause": cause}
