"""Deletions too large for a transaction: promised inside one, and carried out after it."""

from collections.abc import Sequence

from server.store.database import Database, Document, Session
from server.store.layout import declare_index

SWEEPS = "sweeps"

declare_index(SWEEPS, "where.organization_id")


async def promise(database: Database, collections: Sequence[str], where: Document, session: Session) -> None:
    await database[SWEEPS].insert_one({"collections": list(collections), "where": where}, session=session)


async def carry_out(database: Database, organization_id: str | None = None) -> None:
    """Also finishes what a killed process left."""
    due = {"where.organization_id": organization_id} if organization_id else {}
    for sweep in await database[SWEEPS].find(due).to_list(None):
        for collection in sweep["collections"]:
            await database[collection].delete_many(sweep["where"])
        await database[SWEEPS].delete_one({"_id": sweep["_id"]})
