"""Choosing where a process keeps its counters."""

import contextlib
import math
from collections.abc import AsyncIterator, Callable

from server.ratelimit.backends.base import LedgerStore
from server.ratelimit.backends.mongo_ledgers import MongoLedgers
from server.ratelimit.backends.redis_ledgers import connect_redis
from server.ratelimit.checkpoints import Checkpoints
from server.ratelimit.journal import CounterJournal
from server.ratelimit.limiter import Limiter
from server.ratelimit.local import LocalLimiter
from server.ratelimit.shared import SharedLimiter
from server.settings import Settings
from server.store.database import Database
from server.store.identity import namespace_of

_CHECKPOINT_AGE_SECONDS = 1


@contextlib.asynccontextmanager
async def open_limiter(
    settings: Settings, database: Database, on_change: Callable[[Callable[[object], None]], None]
) -> AsyncIterator[Limiter]:
    """Count in Redis if there is one, in MongoDB if other processes share it, and otherwise in memory.

    `on_change` takes a function to call whenever limits may have changed.
    """
    is_only_process = not (settings.redis_url or settings.has_peers)
    # Even with no Redis, so that a copy which is made before one is added is known for a copy.
    namespace = await namespace_of(database)
    async with contextlib.AsyncExitStack() as stack:
        checkpoints = Checkpoints(database, max_age=math.inf if is_only_process else _CHECKPOINT_AGE_SECONDS)
        await stack.enter_async_context(checkpoints.running())
        if is_only_process:
            yield await stack.enter_async_context(LocalLimiter(database, checkpoints).running())
            return
        store: LedgerStore
        if settings.redis_url:
            redis = await stack.enter_async_context(connect_redis(settings.redis_url, namespace))
            store, check = redis, redis.check
        else:
            ledgers = await stack.enter_async_context(MongoLedgers(database).running())
            on_change(lambda _: ledgers.note_change())
            store, check = ledgers, None
        shared = await stack.enter_async_context(SharedLimiter(store, checkpoints, check).running())
        journal = CounterJournal(database)
        if left_by_lone_server := await journal.read():
            await shared.adopt(left_by_lone_server)
            await journal.clear()
        yield shared
