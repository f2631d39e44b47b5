"""Measuring what organizations store.

One process measures for all, in batches, and takes the small organizations apart from the large. After each
batch it rests several times as long as it worked, so sizes lag more when thousands write at once.
"""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from time import monotonic

from server.auth.directory import Directory
from server.auth.records import KEYS, ORGANIZATIONS, PERSONAS, OrganizationRecord
from server.jobs.documents import JOBS
from server.jobs.sizes import SIZES, mark_stale
from server.records.declarations import APP_RECORDS
from server.rpc.storage_cap import is_at_cap
from server.services.chat.cascade import CHAT_MESSAGES, CHAT_SESSIONS, PASSAGES, SOURCES
from server.services.keys.staging import STAGED_KEYS
from server.store import change_log
from server.store.bulk import Update, write_all
from server.store.database import Database, Document
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.sizes import sum_sizes
from server.store.transactions import in_transaction

# For the largest organizations, and for those of older releases, which have no size yet.
declare_index(ORGANIZATIONS, ("stored_bytes", -1), "_id")

COUNTED: dict[str, Document] = {
    APP_RECORDS: {},
    JOBS: {"weight": {"$gt": 0}},
    PERSONAS: {},
    SOURCES: {},
    PASSAGES: {},
    CHAT_SESSIONS: {},
    CHAT_MESSAGES: {},
    KEYS: {"revoked_at": None},
    STAGED_KEYS: {},
}
"""The rows that count: only those that a tenant can delete, cancel or revoke, to get back under its cap."""

_BATCH_SIZE = 100
_REST_PER_WORK = 4
_LONGEST_REST_SECONDS = 600
_ROWS_PER_SECOND_OF_PAUSE = 25_000
_BYTES_PER_SECOND_OF_PAUSE = 100_000_000
_LONGER_WITHOUT_CAP = 10


@dataclass
class _Size:
    rows: int = 0
    bytes: int = 0

    @property
    def pause(self) -> float:
        """The seconds that its size adds to the pause between measurements, each of which reads every row."""
        return self.rows / _ROWS_PER_SECOND_OF_PAUSE + self.bytes / _BYTES_PER_SECOND_OF_PAUSE


async def measure_small(database: Database) -> datetime | None:
    return await _measure_due(database, is_large=False)


async def measure_large(database: Database) -> datetime | None:
    """Measure those that would hold up the small ones, and those that may: the ones with no size yet."""
    unmeasured = database[ORGANIZATIONS].find({"stored_bytes": None}, ["_id"], limit=_BATCH_SIZE)
    ids = [each["_id"] for each in await unmeasured.to_list(None)]
    await mark_stale(database, ids, is_large=True)
    due_at = await _measure_due(database, is_large=True)
    return now() if len(ids) == _BATCH_SIZE else due_at


async def _measure_due(database: Database, *, is_large: bool) -> datetime | None:
    """Measure one batch, and return when the next is due."""
    stale = {"is_large": is_large, "due_at": {"$exists": True}}
    rows = await database[SIZES].find(stale, sort=[("due_at", 1)], limit=_BATCH_SIZE).to_list(None)
    if due := [row for row in rows if row["due_at"] <= now()]:
        started = monotonic()
        await _store(database, due, await _measure(database, [row["_id"] for row in due]))
        # Inside the run, where no write can wake it early. So it never keeps MongoDB busy.
        await asyncio.sleep(min(_REST_PER_WORK * (monotonic() - started), _LONGEST_REST_SECONDS))
        rows = await database[SIZES].find(stale, sort=[("due_at", 1)], limit=1).to_list(None)
    return rows[0]["due_at"] if rows else None


async def _measure(database: Database, organization_ids: list[str]) -> dict[str, _Size]:
    sizes: dict[str, _Size] = defaultdict(_Size)
    for collection, where in COUNTED.items():
        for found in await sum_sizes(database[collection], organization_ids, where):
            sizes[found["_id"]].rows += found["rows"]
            sizes[found["_id"]].bytes += found["bytes"]
    return sizes


async def _store(database: Database, rows: list[Document], sizes: dict[str, _Size]) -> None:
    """Store the sizes, and drop from the caches only the organizations that have crossed their caps.

    The rows stay due until the last write, so a run that dies before it is repeated.
    """
    ids = [row["_id"] for row in rows]
    await write_all(
        database[ORGANIZATIONS],
        [Update({"_id": each}, {"$set": {"stored_bytes": sizes[each].bytes}}) for each in ids],
    )
    # Read after that write: a change of plan that this misses has the caches read the new size.
    organizations = await Directory(database).organizations(ids)
    crossed, endings = [], []
    for row in rows:
        if organization := organizations.get(row["_id"]):
            size = sizes[organization.id]
            if is_at_cap(organization, row.get("bytes", 0)) != is_at_cap(organization, size.bytes):
                crossed.append(organization.id)
            endings.append(_measured(row, organization, size))
    if crossed:
        await in_transaction(database, partial(change_log.append, database, crossed))
    await write_all(database[SIZES], endings)
    if deleted := [each for each in ids if each not in organizations]:
        await database[SIZES].delete_many({"_id": {"$in": deleted}})


def _measured(row: Document, organization: OrganizationRecord, size: _Size) -> Update:
    """Return the write that starts the row's pause. It stays due if it was marked during the measurement."""
    has_cap = organization.limits and organization.limits.max_stored_bytes
    not_before = now() + timedelta(seconds=(1 + size.pause) * (1 if has_cap else _LONGER_WITHOUT_CAP))
    due_at = {"$cond": [{"$eq": ["$revision", row["revision"]]}, "$$REMOVE", not_before]}
    fields = {"bytes": size.bytes, "is_large": size.pause > 1, "not_before": not_before, "due_at": due_at}
    return Update({"_id": row["_id"]}, [{"$set": fields}])
