"""The stored format: its version and its indexes."""

import asyncio
from typing import Any

from pymongo import IndexModel, ReturnDocument

from server.settings import SetupError
from server.store.database import Database

FORMAT_VERSION = 1
RESTORING = {"_id": "restoring"}

_indexes: dict[str, list[IndexModel]] = {}


def declare_index(collection: str, *fields: str | tuple[str, Any], **options: Any) -> None:
    """Called on import by the module that owns `collection`, beside the queries that need the index."""
    _indexes.setdefault(collection, []).append(IndexModel(list(fields), **options))


def require_known_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise SetupError(
            f"The data has format version {version}, and this tenantrpc reads up to {FORMAT_VERSION}. "
            "Upgrade tenantrpc; nothing was changed."
        )


async def prepare(database: Database) -> None:
    """Refuse a newer format, and make what is missing of this one."""
    if await database["meta"].find_one(RESTORING):
        raise SetupError("A restore into this database did not finish. Run `tenantrpc restore` again.")
    stored = await database["meta"].find_one_and_update(
        {"_id": "format"},
        {"$setOnInsert": {"version": FORMAT_VERSION}},
        upsert=True,
        return_document=ReturnDocument.AFTER,
    )
    require_known_format(stored["version"])
    await asyncio.gather(*(database[name].create_indexes(models) for name, models in _indexes.items()))


async def expire_after(database: Database, collection: str, field: str, days: int) -> None:
    """Have MongoDB delete documents `days` after `field`, those already stored included."""
    seconds = days * 86_400
    current = (await database[collection].index_information()).get("retention")
    if current and current["expireAfterSeconds"] != seconds:
        # collMod would do it in place, but needs more than the readWrite role.
        await database[collection].drop_index("retention")
    await database[collection].create_index(field, name="retention", expireAfterSeconds=seconds)
