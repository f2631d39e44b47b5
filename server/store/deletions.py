"""Deletions too large for a transaction: scheduled inside one, and run after it.

A plain one is run once, by whoever scheduled it or else at the next start. A *purge job* has a due time
instead. A recurring job runs it, and again later for the rows that were written meanwhile.
"""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from time import monotonic

from bson import Regex

from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.indexes.registry import declare_index

SCHEDULED_DELETIONS = "sweeps"
PURGES = "purges"
"""The recurring job to wake after `schedule_purge`."""

declare_index(SCHEDULED_DELETIONS, "where.organization_id")
declare_index(SCHEDULED_DELETIONS, "due_at", sparse=True)
declare_index(SCHEDULED_DELETIONS, "organization_id", "passes", sparse=True)

# Each counts from the end of the pass before, so a server that was down long still makes them all.
SECONDS_BETWEEN_PASSES = (5, 60, 600, 3600)

_TIME_SLICE_SECONDS = 1
_DELETED_TOGETHER = 1000

Remover = Callable[[Database, str, Document], Awaitable[bool]]
"""Deletes one batch of what matches in a collection, and returns whether it found any. Safe to repeat."""


def ids_starting_with(prefixes: Iterable[str]) -> Document:
    # The driver gives a compiled pattern a flag, with which MongoDB would read the whole index.
    return {"_id": {"$in": [Regex(f"^{re.escape(prefix)}") for prefix in prefixes]}}


async def next_batch(database: Database, collection: str, where: Document) -> list[str]:
    """The ids of as many matching rows as one short write may delete."""
    cursor = database[collection].find(where, ["_id"], limit=_DELETED_TOGETHER, batch_size=_DELETED_TOGETHER)
    return [found["_id"] for found in await cursor.to_list(None)]


async def remove_batch(database: Database, collection: str, where: Document) -> bool:
    if ids := await next_batch(database, collection, where):
        await database[collection].delete_many({"_id": {"$in": ids}})
    return bool(ids)


async def schedule_deletion(
    database: Database, collections: Sequence[str], where: Document, session: Session
) -> None:
    """Record that whatever matches `where` in `collections` is to be deleted, if the transaction commits."""
    scheduled = {"collections": list(collections), "where": where}
    await database[SCHEDULED_DELETIONS].insert_one(scheduled, session=session)


def plain_deletions(organization_id: str | None) -> Document:
    """The filter for the scheduled deletions that are not purge jobs, of one organization or all."""
    own = {"where.organization_id": organization_id} if organization_id else {}
    return {**own, "due_at": None}


async def run_scheduled_deletions(database: Database, organization_id: str | None = None) -> None:
    """Run the plain deletions, of one organization or all. This also finishes a killed process's work."""
    for scheduled in await database[SCHEDULED_DELETIONS].find(plain_deletions(organization_id)).to_list(None):
        for collection in scheduled["collections"]:
            while await remove_batch(database, collection, scheduled["where"]):
                pass
        await database[SCHEDULED_DELETIONS].delete_one({"_id": scheduled["_id"]})


async def schedule_purge(
    database: Database,
    organization_id: str,
    collections: Sequence[str],
    where: Document,
    session: Session | None = None,
) -> None:
    """Schedule a purge job, for rows of an organization that other processes may still be writing."""
    purge = {"organization_id": organization_id, "due_at": now(), "passes": 0}
    scheduled = {"collections": list(collections), "where": where, **purge}
    await database[SCHEDULED_DELETIONS].insert_one(scheduled, session=session)


async def finish_first_pass(
    database: Database, removers: Mapping[str, Remover], organization_id: str
) -> None:
    """Make the first pass of each of an organization's purge jobs, whether or not a server is at it too."""
    unmade = {"organization_id": organization_id, "passes": 0}
    while purge := await database[SCHEDULED_DELETIONS].find_one(unmade):
        await advance_purge(database, removers, purge)


async def advance_purge(database: Database, removers: Mapping[str, Remover], purge: Document) -> None:
    """Work on a purge job for one time slice, so that a large one holds up no other, and set its due time.

    `removers` has the collections that need more than `remove_batch`.
    """
    purges, passes = database[SCHEDULED_DELETIONS], purge["passes"]
    # If another process has ended this pass meanwhile, these writes match nothing.
    same_pass, ends_at = {"_id": purge["_id"], "passes": passes}, monotonic() + _TIME_SLICE_SECONDS
    for collection in purge["collections"]:
        while await removers.get(collection, remove_batch)(database, collection, purge["where"]):
            if monotonic() > ends_at:
                await purges.update_one(same_pass, {"$set": {"due_at": now()}})
                return
    if passes < len(SECONDS_BETWEEN_PASSES):
        later = now() + timedelta(seconds=SECONDS_BETWEEN_PASSES[passes])
        await purges.update_one(same_pass, {"$set": {"due_at": later, "passes": passes + 1}})
    else:
        await purges.delete_one(same_pass)
