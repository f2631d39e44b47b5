"""The stored format: its version and its indexes."""

import asyncio
from typing import Any

from pymongo import IndexModel, ReturnDocument

from server.settings import SetupError
from server.store.database import Database

FORMAT_VERSION = 1

_indexes: dict[str, list[IndexModel]] = {}


def declare_index(collection: str, *fields: str | tuple[str, Any], **options: Any) -> None:
    """Called on import by the module that owns `collection`, beside the queries that need the index."""
    _indexes.setdefault(collection, []).append(IndexModel(list(fields), **options))


async def prepare(database: Database) -> None:
    """Refuse a newer format, and make what is missing of this one."""
    stored = await database["meta"].find_one_and_update(
        {"_id": "format"},
        {"$setOnInsert": {"version": FORMAT_VERSION}},
        upsert=True,
        return_document=ReturnDocument.AFTER,
    )
    if stored["version"] > FORMAT_VERSION:
        raise SetupError(
            f"This database has format version {stored['version']}, and this tenantrpc reads up to "
            f"{FORMAT_VERSION}. Upgrade tenantrpc; the data was not touched."
        )
    await asyncio.gather(*(database[name].create_indexes(models) for name, models in _indexes.items()))


async def expire_after(database: Database, collection: str, field: str, days: int) -> None:
    """Have MongoDB delete documents `days` after `field`, those already stored included."""
    seconds = days * 86_400
    current = (await database[collection].index_information()).get("retention")
    if current and current["expireAfterSeconds"] != seconds:
        # collMod would do it in place, but needs more than the readWrite role.
        await database[collection].drop_index("retention")
    await database[collection].create_index(field, name="retention", expireAfterSeconds=seconds)
