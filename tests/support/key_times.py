"""For tests of when keys end."""

from datetime import timedelta

from schemas.base import format_time
from server.store.ids import now

DAY = 86_400


def in_days(days):
    return format_time(now() + timedelta(days=days))


async def get_key(caller, key):
    return await caller.call("apiKeys.get", id=key.id)


async def rotate(caller, key, **params):
    """`key` with its new secret."""
    result = await caller.call("apiKeys.rotate", id=key.id, **params)
    return key.but(key=result["key"], record=result)
