"""A write-behind buffer: calls change values in memory, and a flush stores them in batches."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Generic, TypeVar

from server.tasks import detach

K = TypeVar("K")
V = TypeVar("V")


class WriteBehind(Generic[K, V]):
    """Callers change `pending` directly. `write` takes a batch of its entries, and the batch's number.

    Batches are written one at a time, and numbered from 1. One that fails is written again, with the same
    entries and number, before any other. It may have been stored all the same, so `write` must be idempotent.
    """

    def __init__(self, write: Callable[[dict[K, V], int], Awaitable[object]], *, batch_size: int) -> None:
        self.pending: dict[K, V] = {}
        self.unconfirmed: dict[K, V] = {}
        """The batch that is being written, or whose write failed."""
        self._write = write
        self._batch_size = batch_size
        self._number = 0
        self._lock = asyncio.Lock()

    async def flush(self, keys: Iterable[K] | None = None) -> None:
        """Write the pending entries with these keys, or all. It goes on if its caller is cancelled."""
        await asyncio.shield(detach(self._drain(keys)))

    @contextlib.asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Hold off writes. Meanwhile each entry is either stored or pending, so a reader can add the two."""
        async with self._lock:
            await self._confirm()
            yield

    async def _drain(self, keys: Iterable[K] | None) -> None:
        async with self.paused():
            due = list(self.pending if keys is None else self.pending.keys() & keys)
            for start in range(0, len(due), self._batch_size):
                self.unconfirmed = {
                    key: self.pending.pop(key) for key in due[start : start + self._batch_size]
                }
                self._number += 1
                await self._confirm()

    async def _confirm(self) -> None:
        if self.unconfirmed:
            await self._write(self.unconfirmed, self._number)
            self.unconfirmed = {}
