"""Reading all of an organization's data, a little at a time."""

import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator

from schemas.errors import ApiError, not_found
from server.auth.records import KEYS, OPERATOR_ID, ORGANIZATIONS
from server.services.admin_transaction import AdminTransaction
from server.services.keys.finishing import finish_import
from server.services.operator import export_lines
from server.services.operator.holdings import HOLDINGS, Holding, Tie
from server.store.database import Database, Document
from server.store.ids import now
from server.tasks import detach

_FORMAT = 1
# MongoDB also ends a batch at 16 MB, which bounds the memory that large rows take.
_READ_TOGETHER = 200
_CHUNK_BYTES = 32 * 1024


async def record_export(tx: AdminTransaction) -> None:
    """Put an export in the organization's audit log. It comes first, since even a part discloses data."""
    if tx.organization.id == OPERATOR_ID:
        raise not_found("organization")
    tx.record("organization.exported", tx.organization)


async def chunks(database: Database, organization_id: str) -> AsyncGenerator[bytes]:
    """Yield an export, some whole lines at a time. The last line says that it is complete."""
    yield export_lines.line("start", {"format": _FORMAT, "organizationId": organization_id, "at": now()})
    await finish_import(database, organization_id)
    counts: Counter[str] = Counter()
    chunk = bytearray()
    for holding in HOLDINGS:
        if kind := holding.line:
            async with _rows(database, holding, organization_id) as rows:
                async for row in rows:
                    counts[kind] += 1
                    chunk += export_lines.row_line(kind, row)
                    if len(chunk) >= _CHUNK_BYTES:
                        yield bytes(chunk)
                        chunk.clear()
    # A deletion takes this document before any other. If it is still there, nothing was purged.
    if await database[ORGANIZATIONS].find_one({"_id": organization_id}, ["_id"]) is None:
        raise ApiError("NOT_FOUND", "The organization was deleted during the export.")
    yield bytes(chunk) + export_lines.line("end", {"complete": True, "counts": counts})


@contextlib.asynccontextmanager
async def _rows(
    database: Database, holding: Holding, organization_id: str
) -> AsyncIterator[AsyncIterator[Document]]:
    """Open a cursor over the fields that may be shown, in the rows that the organization may see."""
    collection = holding.collection
    where = {"organization_id": organization_id, "operator_only": None}
    if holding.tie is Tie.ITSELF:
        where = {"_id": organization_id}
    stages: list[Document] = [{"$match": where}, {"$sort": dict.fromkeys(holding.order.split(), 1)}]
    if holding.tie is Tie.NAME:
        join = {"from": collection, "localField": "_id", "foreignField": "_id", "as": "row"}
        stages += [{"$lookup": join}, {"$unwind": "$row"}, {"$replaceWith": "$row"}]
        collection = KEYS
    stages.append({"$project": {"_id": False} | dict.fromkeys(holding.fields.split(), True)})
    cursor = database[collection].aggregate(stages, batchSize=_READ_TOGETHER)
    try:
        yield cursor
    finally:
        # Not waited for: the export may be ending because MongoDB is unavailable.
        detach(cursor.close())
