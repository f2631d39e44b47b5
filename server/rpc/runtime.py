"""The long-lived parts of one server process, as the built-in procedures see them."""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from server.auth.authenticator import Authenticator
from server.auth.lease import CacheLease
from server.events.outbox import Outbox
from server.jobs.backlog import Backlog
from server.jobs.runner import JobRunner
from server.jobs.sizes import StaleSizes
from server.ratelimit.limiter import Limiter
from server.records.store import AppStorage
from server.rpc.admission import Admission
from server.rpc.api import Api
from server.rpc.idempotency.records import IdempotencyStore
from server.settings import Settings
from server.store.connect.disk import Disk
from server.store.database import Database
from server.tasks import KeyedLocks, detach
from server.usage.billing import Billing
from server.usage.recorder import UsageRecorder

T = TypeVar("T")


@dataclass(kw_only=True)
class Runtime:
    """What a built-in procedure reaches through `ctx.runtime`. `server.app` builds one for each process.

    It holds only parts from the layers below, so that it knows no feature. A feature's own long-lived
    object, such as chat's model client, is in `resources`.
    """

    settings: Settings
    database: Database
    disk: Disk
    api: Api
    operator_api: Api
    lease: CacheLease
    authenticator: Authenticator
    limiter: Limiter
    usage: UsageRecorder
    billing: Billing
    admission: Admission
    idempotency: IdempotencyStore
    app_storage: AppStorage
    outbox: Outbox
    jobs: JobRunner
    backlog: Backlog
    resources: list[object]
    app_state: Any
    """What the app's lifespan yielded."""
    stopping: asyncio.Event = field(default_factory=asyncio.Event)
    _locks: KeyedLocks = field(default_factory=KeyedLocks)
    _background: set[asyncio.Task[Any]] = field(default_factory=set)

    @cached_property
    def sizes(self) -> StaleSizes:
        return StaleSizes(self.database, self.jobs)

    def resource(self, kind: type[T]) -> T | None:
        return next((each for each in self.resources if isinstance(each, kind)), None)

    def lock(self, name: str) -> asyncio.Lock:
        """This process's lock for `name`. Transactions wait on it, rather than conflict in the database."""
        return self._locks[name]

    def in_background(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` past its request. At shutdown it is cancelled while the stores are still there."""
        task = detach(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    async def cancel_background(self) -> None:
        for task in self._background:
            task.cancel()
        await asyncio.gather(*self._background, return_exceptions=True)
