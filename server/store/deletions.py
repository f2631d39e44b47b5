"""Deletions too large for a transaction: scheduled inside one, and run after it."""

from collections.abc import Sequence

from server.store.database import Database, Document, Session
from server.store.indexes import declare_index

SCHEDULED_DELETIONS = "sweeps"

declare_index(SCHEDULED_DELETIONS, "where.organization_id")


async def schedule_deletion(
    database: Database, collections: Sequence[str], where: Document, session: Session
) -> None:
    """Record that whatever matches `where` in `collections` is to be deleted, if the transaction commits."""
    scheduled = {"collections": list(collections), "where": where}
    await database[SCHEDULED_DELETIONS].insert_one(scheduled, session=session)


async def run_scheduled_deletions(database: Database, organization_id: str | None = None) -> None:
    """Delete what is scheduled, for one organization or all. This also finishes a killed process's work."""
    due = {"where.organization_id": organization_id} if organization_id else {}
    for scheduled in await database[SCHEDULED_DELETIONS].find(due).to_list(None):
        for collection in scheduled["collections"]:
            await database[collection].delete_many(scheduled["where"])
        await database[SCHEDULED_DELETIONS].delete_one({"_id": scheduled["_id"]})
