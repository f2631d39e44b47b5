"""Per-tenant concurrency limits, so that the organization that overloads a process is the one that waits.

All callers with no valid credentials count as one tenant.

`TenantCollection` takes a slot for each unbatched query, the pipeline for each heavy call, and the body
reader for each large body. Batched queries take none.
"""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from time import perf_counter
from typing import TypeVar
from weakref import WeakValueDictionary

from schemas.errors import ApiError

T = TypeVar("T")

ANONYMOUS = "(anonymous)"
TINY_CHUNKS = "(tiny chunks)"
"""The tenant that is charged for parsing a body of thousands of chunks, before its sender is known."""
SLICE = 256
"""How many items of a long list are worked on between yields."""

DATABASE_THREADS = max(24, 5 * (os.cpu_count() or 1))

_PARSED_BYTES = 48 * 1024 * 1024
_WATCHED_BYTES = 16 * 1024 * 1024
_WAIT_SECONDS = 30
_TIME_SLICE_SECONDS = 0.008
_FREE_SECONDS = 0.01
_ANONYMOUS_REST = 9


@contextlib.asynccontextmanager
async def queue_timeout(what: str) -> AsyncIterator[None]:
    """Refuse with 503 if the wait for a slot, inside the block, takes too long."""
    try:
        async with asyncio.timeout(_WAIT_SECONDS):
            yield
    except TimeoutError:
        raise ApiError("OVERLOADED", f"Too many of your {what} are waiting. Send fewer at a time.") from None


class Budget:
    """A weighted semaphore. A sole holder may take more than its size."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._taken = 0
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    async def take(self, amount: int) -> None:
        granted = asyncio.get_running_loop().create_future()
        self._waiting.append((amount, granted))
        self.give_back(0)
        try:
            await granted
        except asyncio.CancelledError:
            self.give_back(0 if granted.cancelled() else amount)
            raise

    def give_back(self, amount: int) -> None:
        self._taken -= amount
        while self._waiting:
            wanted, granted = self._waiting[0]
            if not granted.cancelled():
                if self._taken and self._taken + wanted > self._size:
                    return
                self._taken += wanted
                granted.set_result(None)
            self._waiting.popleft()


class TenantSlots:
    """The slots for one organization's concurrent work. When those of a kind are taken, more of it waits."""

    def __init__(self, name: str) -> None:
        self.queries = asyncio.Semaphore(DATABASE_THREADS // 3)
        # Apart from `queries`: a write that waits for a transaction must not hold up that transaction.
        self.transactions = asyncio.Semaphore(DATABASE_THREADS // 6)
        self.heavy_calls = asyncio.Semaphore(2)
        self.long_reads = asyncio.Semaphore(2)
        self.packing = asyncio.Lock()
        self.uploads = asyncio.Semaphore(16)
        self.parsed_bytes = Budget(_PARSED_BYTES)
        self.watched_bytes = Budget(_WATCHED_BYTES)
        self.unsent_bytes = 0
        self._is_anonymous = name in (ANONYMOUS, TINY_CHUNKS)
        self._time_slice = asyncio.Lock()

    async def yield_to_others(self) -> None:
        """Yield to other tenants before a time slice of computing, which lasts until the caller's next wait.

        A tenant gets one slice in each pass of the event loop, however many of its calls want one, and rests
        after a long one. Other callers need several passes for a call, and get them in between.
        """
        await self._time_slice.acquire()
        asyncio.get_running_loop().call_soon(self._end_time_slice, perf_counter())

    def _end_time_slice(self, started: float) -> None:
        took = perf_counter() - started
        rest = took * _ANONYMOUS_REST if self._is_anonymous else took - _FREE_SECONDS
        # The timer refers to this object, and so keeps it from being collected while it rests.
        asyncio.get_running_loop().call_later(min(max(rest, 0), 1), lambda: self._time_slice.release())

    async def paced(self, items: Iterable[T]) -> AsyncIterator[T]:
        """Iterate over items of any weight, and yield to other tenants every few milliseconds."""
        due = perf_counter() + _TIME_SLICE_SECONDS
        for item in items:
            if perf_counter() > due:
                await self.yield_to_others()
                due = perf_counter() + _TIME_SLICE_SECONDS
            yield item

    async def slices(self, items: Sequence[T], size: int = SLICE) -> AsyncIterator[Sequence[T]]:
        """Iterate over a list in parts, and yield to other tenants before each, unless there is only one."""
        for start in range(0, len(items), size):
            if len(items) > size:
                await self.yield_to_others()
            yield items[start : start + size]


_by_organization: WeakValueDictionary[tuple[int, str], TenantSlots] = WeakValueDictionary()


def slots_of(organization_id: str) -> TenantSlots:
    """Return an organization's slots. They exist only while something refers to them, so keep the object."""
    name = id(asyncio.get_running_loop()), organization_id
    return _by_organization.get(name) or _by_organization.setdefault(name, TenantSlots(organization_id))
