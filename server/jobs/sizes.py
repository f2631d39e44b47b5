"""Noting which organizations have written, so that only those are measured again.

Each organization that was ever measured has a row in `sizes`:

- `due_at`, while its size is stale, and `revision`, which each note raises;
- `not_before`, the end of the pause after its last measurement;
- `bytes`, the last size that every process was told of, if it needed to be;
- `is_large`, which says which of the two recurring jobs measures it.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

from server.jobs.runner import JobRunner
from server.store.bulk import Update, write_all
from server.store.database import Database, StoreError
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.tasks import repeating
from server.write_behind import WriteBehind

SIZES = "sizes"
SMALL_SIZES = "small-sizes"
LARGE_SIZES = "large-sizes"

declare_index(SIZES, "is_large", "due_at", partialFilterExpression={"due_at": {"$exists": True}})

_FLUSH_SECONDS = 1
_BATCH_SIZE = 500


class StaleSizes:
    """The organizations whose data this process has changed in the last second."""

    def __init__(self, database: Database, runner: JobRunner) -> None:
        self._database = database
        self._runner = runner
        self._buffer = WriteBehind[str, None](self._write, batch_size=_BATCH_SIZE)

    def note(self, organization_id: str) -> None:
        """Have an organization measured again. Call it after the commit."""
        self._buffer.pending[organization_id] = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with repeating(self._buffer.flush, _FLUSH_SECONDS, "note the stale sizes", finish=False):
                yield
        finally:
            # A lost note is made good by the organization's next write, so a stop does not wait long.
            with contextlib.suppress(StoreError, TimeoutError):
                await asyncio.wait_for(self._buffer.flush(), _FLUSH_SECONDS)

    async def _write(self, batch: dict[str, None], _: int) -> None:
        await mark_stale(self._database, batch)
        await self._runner.wake(SMALL_SIZES)


async def mark_stale(database: Database, organization_ids: Iterable[str], *, is_large: bool = False) -> None:
    """Make the organizations due for a measurement. `is_large` is the guess for one that has had none."""
    fields = {
        "due_at": {"$ifNull": ["$due_at", {"$max": [now(), "$not_before"]}]},
        "revision": {"$add": [{"$ifNull": ["$revision", 0]}, 1]},
        "is_large": {"$ifNull": ["$is_large", is_large]},
    }
    marks = [Update({"_id": each}, [{"$set": fields}], upsert=True) for each in organization_ids]
    await write_all(database[SIZES], marks)
