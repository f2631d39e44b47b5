"""Keeps the promise that no process uses stale keys once an admin transaction has returned.

A process trusts its cache for one lease from the start of its last good read of the change log. Where other
processes may exist, an admin transaction waits out one lease before it returns. By then each of them has
either read the change or stopped trusting its cache.
"""

import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from schemas.errors import ApiError
from server.observability.log_throttle import LogThrottle
from server.store.change_log import ChangeLogReader
from server.store.connect.mongo_faults import explain
from server.store.database import Database, StoreError
from server.tasks import Coalescer

log = logging.getLogger(__name__)

T = TypeVar("T")

LEASE_SECONDS = 0.5
# The margin allows for clocks that run at slightly different rates.
PROPAGATION_SECONDS = LEASE_SECONDS * 1.02
_POLL_SECONDS = 0.15
_LONGEST_WAIT_SECONDS = 1.5
# One slow read may be this process's own stall.
_SLOW_READS_TO_REPORT = 2
_TOO_SLOW = "MongoDB answers too slowly for the server to check keys. Try again shortly."

# The monotonic clock stands still while a Linux host is suspended, and a lease must not.
lease_clock: Callable[[], float] = monotonic
if sys.platform == "linux":
    lease_clock = partial(time.clock_gettime, time.CLOCK_BOOTTIME)

Forget = Callable[[list[str] | None], None]


class CacheLease:
    """Says how long this process may trust its caches, and tells them what has changed."""

    def __init__(self, database: Database, *, has_peers: bool) -> None:
        self.trusted_until = 0.0
        self._has_peers = has_peers
        self._reader = ChangeLogReader(database, replicated=has_peers)
        self._position = 0
        self._is_unavailable = False
        self._slow_reads = 0
        self._reports = LogThrottle(seconds=60)
        self._listeners: list[Forget] = []
        self._reads: Coalescer[None, bool] = Coalescer(self._read_log, batch=1)
        self._guarded: dict[asyncio.Task[Any], bool] = {}

    def on_change(self, forget: Forget) -> None:
        """Have `forget` called with the names of what changed, or with None if anything may have."""
        self._listeners.append(forget)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self._reads.get(None)
        polling = asyncio.create_task(self._poll())
        try:
            yield
        finally:
            polling.cancel()
            self._reader.close()

    async def renew(self) -> None:
        """Return with the cache trusted, or refuse with 503."""
        give_up_at = monotonic() + _LONGEST_WAIT_SECONDS
        while lease_clock() >= self.trusted_until:
            if self._is_unavailable or monotonic() > give_up_at:
                raise ApiError("STORE_UNAVAILABLE", _TOO_SLOW if self._slow_reads else None)
            await self._reads.get(None)

    async def catch_up(self) -> None:
        """Return once the cache knows of every change that has committed, or refuse with 503."""
        if not await self._reads.get(None):
            raise ApiError("STORE_UNAVAILABLE")

    async def apply_own_change(self) -> float:
        """Drop what this process just changed. Returns the monotonic time by which every process has too."""
        propagated_at = monotonic() + PROPAGATION_SECONDS
        if not await self._reads.get(None):
            self.trusted_until = 0.0
        return propagated_at if self._has_peers else 0.0

    async def cancel_on_outage(self, work: Awaitable[T]) -> T:
        """Await `work`, but give up with 503 as soon as the database is known to be unavailable."""
        task = asyncio.current_task()
        if task is None or task in self._guarded:
            return await work
        self._guarded[task] = False
        try:
            return await work
        except asyncio.CancelledError:
            if self._guarded[task] and task.uncancel() == 0:
                raise ApiError("STORE_UNAVAILABLE") from None
            raise
        finally:
            del self._guarded[task]

    async def _poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self._reads.get(None)

    async def _read_log(self, _: list[None]) -> dict[None, bool]:
        started = lease_clock()
        try:
            self._position, changed = await self._reader.since(self._position)
        except StoreError as error:
            self._slow_reads = 0
            if lease_clock() >= self.trusted_until:
                self._declare_outage(error)
            return {None: False}
        if changed != []:
            for forget in self._listeners:
                forget(changed)
        if self._is_unavailable:
            log.warning("MongoDB is back")
        self._is_unavailable = False
        self.trusted_until = started + LEASE_SECONDS
        self._note_duration(lease_clock() - started)
        return {None: True}

    def _note_duration(self, seconds: float) -> None:
        """Log reads that succeed too late to give a lease. Nothing else would explain the 503s."""
        self._slow_reads = self._slow_reads + 1 if seconds >= LEASE_SECONDS else 0
        if self._slow_reads >= _SLOW_READS_TO_REPORT and self._reports.allows():
            log.error(
                "MongoDB is too far away or too slow: a read took %d ms, and calls get 503 until one takes "
                "under %d ms. Run the server near the primary, and the primary near the other members.",
                seconds * 1000,
                LEASE_SECONDS * 1000,
            )

    def _declare_outage(self, error: StoreError) -> None:
        if not self._is_unavailable:
            log.error("MongoDB is unavailable; calls get 503 until it is back. %s", explain(error))
        self._is_unavailable = True
        for task, cut_off in self._guarded.items():
            if not cut_off:
                self._guarded[task] = True
                task.cancel()
