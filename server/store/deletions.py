"""Deletions too large for a transaction: scheduled inside one, and run after it.

A plain one is run once, by whoever scheduled it or else at the next start. A sweep has a due time instead.
Any process makes it in the background, and makes it again later, for the rows that were written meanwhile.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from time import monotonic

from bson import Regex

from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.indexes.registry import declare_index

SCHEDULED_DELETIONS = "sweeps"

declare_index(SCHEDULED_DELETIONS, "where.organization_id")
declare_index(SCHEDULED_DELETIONS, "due_at", sparse=True)
declare_index(SCHEDULED_DELETIONS, "organization_id", "passes", sparse=True)

# Each counts from the end of the pass before, so a server that was down long still makes them all.
SECONDS_BETWEEN_PASSES = (5, 60, 600, 3600)
# So long after a process began a turn, the others take it for dead.
CLAIM_SECONDS = 10

_TURN_SECONDS = 1
_DELETED_TOGETHER = 1000
_POLL_SECONDS = 0.2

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
    """The filter for the scheduled deletions that are not sweeps, of one organization or all."""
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
    """Do `schedule_deletion` for rows of an organization that other processes may still be writing."""
    purge = {"organization_id": organization_id, "due_at": now(), "passes": 0}
    scheduled = {"collections": list(collections), "where": where, **purge}
    await database[SCHEDULED_DELETIONS].insert_one(scheduled, session=session)


class PurgeWorker:
    """Makes the sweeps that are due. It works in short turns, so that a large one holds up no other."""

    def __init__(self, database: Database, removers: Mapping[str, Remover]) -> None:
        """`removers` has the collections that need more than `remove_batch`."""
        self._database = database
        self._purges = database[SCHEDULED_DELETIONS]
        self._removers = removers

    async def run_due(self) -> None:
        while await self._take_turn({}):
            pass

    async def finish_first_pass(self, organization_id: str) -> None:
        """Return once each sweep of an organization has been made, by this process or by another."""
        unmade = {"organization_id": organization_id, "passes": 0}
        while await self._purges.find_one(unmade, ["_id"]):
            if not await self._take_turn(unmade):
                await asyncio.sleep(_POLL_SECONDS)

    async def _take_turn(self, among: Document) -> bool:
        """Work on the sweep that has been due the longest. False if none is due."""
        claim = {"due_at": now() + timedelta(seconds=CLAIM_SECONDS)}
        due = {**among, "due_at": {"$lte": now()}}
        purge = await self._purges.find_one_and_update(due, {"$set": claim}, sort=[("due_at", 1)])
        if purge is None:
            return False
        # If the claim has lapsed, another process is at work, and the record is that one's to move on.
        claimed, passes = {"_id": purge["_id"], **claim}, purge["passes"]
        if not await self._remove_for_a_turn(purge):
            await self._purges.update_one(claimed, {"$set": {"due_at": now()}})
        elif passes < len(SECONDS_BETWEEN_PASSES):
            later = now() + timedelta(seconds=SECONDS_BETWEEN_PASSES[passes])
            await self._purges.update_one(claimed, {"$set": {"due_at": later, "passes": passes + 1}})
        else:
            await self._purges.delete_one(claimed)
        return True

    async def _remove_for_a_turn(self, purge: Document) -> bool:
        """Return whether nothing is left."""
        ends_at = monotonic() + _TURN_SECONDS
        for collection in purge["collections"]:
            remove = self._removers.get(collection, remove_batch)
            while await remove(self._database, collection, purge["where"]):
                if monotonic() > ends_at:
                    return False
        return True
