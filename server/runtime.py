"""The long-lived parts of one server process."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine, Mapping
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from server.auth.addresses import parse_networks
from server.auth.authenticator import Authenticator
from server.auth.freshness import Freshness
from server.chat.model import Model, open_model
from server.ratelimit.local import LocalLimiter
from server.ratelimit.shared import SharedLimiter
from server.ratelimit.spending import Limiter
from server.rpc.openrpc import build_document
from server.rpc.pipeline import Pipeline
from server.rpc.procedure import Procedure
from server.rpc.streams import Streams
from server.settings import Settings
from server.store import layout, sweeps
from server.store.audit import AUDIT
from server.store.counter_journal import CounterJournal
from server.store.counters import MongoLedgers
from server.store.database import Database
from server.store.directory import Directory
from server.store.redis_counters import connect_redis
from server.store.usage import USAGE, UsageStore
from server.tasks import detach
from server.usage.recorder import UsageRecorder

T = TypeVar("T")


class Runtime:
    limiter: Limiter
    model: Model | None

    def __init__(self, settings: Settings, database: Database, procedures: Mapping[str, Procedure]) -> None:
        self.settings = settings
        self.database = database
        self.procedures = procedures
        self.trusted_proxies = parse_networks(settings.proxy_ranges)
        self.freshness = Freshness(database, has_peers=settings.has_peers)
        self.authenticator = Authenticator(Directory(database), self.freshness)
        self.usage = UsageRecorder(UsageStore(database))
        self.pipeline = Pipeline(self)
        self.streams = Streams(self)
        self._background: set[asyncio.Task[Any]] = set()
        self.stopping = asyncio.Event()
        # Changes to one organization queue here, rather than conflict in the database.
        self.organization_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @cached_property
    def document(self) -> dict[str, Any]:
        return build_document(self.procedures.values())

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Runtime"]:
        async with (
            self._counting() as self.limiter,
            self.usage.running(),
            self.freshness.running(),
            open_model(self.settings) as self.model,
        ):
            try:
                yield self
            finally:
                for task in self._background:
                    task.cancel()
                await asyncio.gather(*self._background, return_exceptions=True)

    def in_background(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` past its request. At shutdown it is cancelled while the stores are still there."""
        task = detach(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    @contextlib.asynccontextmanager
    async def _counting(self) -> AsyncIterator[Limiter]:
        async with contextlib.AsyncExitStack() as stack:
            if self.settings.redis_url:
                shared = SharedLimiter(
                    await stack.enter_async_context(connect_redis(self.settings.redis_url))
                )
            elif self.settings.has_peers:
                shared = SharedLimiter(MongoLedgers(self.database))
            else:
                yield await stack.enter_async_context(LocalLimiter(self.database).running())
                return
            journal = CounterJournal(self.database)
            if left_by_lone_server := await journal.read():
                await shared.adopt(left_by_lone_server)
                await journal.clear()
            yield shared


async def prepare_database(database: Database, settings: Settings) -> None:
    await layout.prepare(database)
    await sweeps.carry_out(database)
    await layout.expire_after(database, AUDIT, "at", settings.audit_retention_days)
    await layout.expire_after(database, USAGE, "hour", settings.usage_retention_days)
