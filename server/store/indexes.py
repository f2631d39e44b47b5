"""Indexes: each module declares its own, and start-up makes those that are missing."""

import asyncio
from typing import Any

from pymongo import IndexModel

from server.store.database import Database

_indexes: dict[str, list[IndexModel]] = {}


def declare_index(collection: str, *fields: str | tuple[str, Any], **options: Any) -> None:
    """Ask for an index. The module that owns `collection` calls this on import, beside its queries."""
    _indexes.setdefault(collection, []).append(IndexModel(list(fields), **options))


async def create_indexes(database: Database) -> None:
    """Make the declared indexes that are missing."""
    await asyncio.gather(*(database[name].create_indexes(models) for name, models in _indexes.items()))


async def expire_after(database: Database, collection: str, field: str, days: int) -> None:
    """Have MongoDB delete documents `days` after `field`, those already stored included."""
    seconds = days * 86_400
    current = (await database[collection].index_information()).get("retention")
    if current and current["expireAfterSeconds"] != seconds:
        # collMod would do it in place, but needs more than the readWrite role.
        await database[collection].drop_index("retention")
    await database[collection].create_index(field, name="retention", expireAfterSeconds=seconds)
