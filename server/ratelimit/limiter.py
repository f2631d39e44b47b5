"""Choosing where a process keeps its counters."""

import contextlib
from collections.abc import AsyncIterator

from server.ratelimit.journal import CounterJournal
from server.ratelimit.local import LocalLimiter
from server.ratelimit.shared import SharedLimiter
from server.ratelimit.spending import Limiter
from server.settings import Settings
from server.store.database import Database
from server.store.mongo_ledgers import MongoLedgers
from server.store.redis_ledgers import connect_redis


@contextlib.asynccontextmanager
async def open_limiter(settings: Settings, database: Database) -> AsyncIterator[Limiter]:
    """Count in Redis if there is one, in MongoDB if other processes share it, and otherwise in memory."""
    async with contextlib.AsyncExitStack() as stack:
        if settings.redis_url:
            shared = SharedLimiter(await stack.enter_async_context(connect_redis(settings.redis_url)))
        elif settings.has_peers:
            shared = SharedLimiter(MongoLedgers(database))
        else:
            yield await stack.enter_async_context(LocalLimiter(database).running())
            return
        journal = CounterJournal(database)
        if left_by_lone_server := await journal.read():
            await shared.adopt(left_by_lone_server)
            await journal.clear()
        yield shared
