"""Watches the free space under the embedded database, since mongod crashes when its disk is full."""

import contextlib
import logging
import shutil
from collections.abc import AsyncIterator
from pathlib import Path

from schemas.errors import ApiError
from server.tasks import repeating

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25


class Disk:
    """The disk that holds a data folder. With no folder, it always has room."""

    def __init__(self, data_dir: str | None, min_free_bytes: int) -> None:
        self._folder = Path(data_dir).expanduser().resolve() if data_dir else None
        self._min_free_bytes = min_free_bytes
        self.is_low = False

    def require_room(self) -> None:
        if self.is_low:
            raise ApiError(
                "STORE_UNAVAILABLE",
                "The server's disk is nearly full, so nothing was stored. Reading, revoking and deleting "
                "still work. Ask the server's operator to free some space.",
            )

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        await self._check()
        async with repeating(self._check, _POLL_SECONDS, "read the disk's free space", finish=False):
            yield

    async def _check(self) -> None:
        if self._folder is None:
            return
        free = shutil.disk_usage(self._folder).free
        was_low, self.is_low = self.is_low, free < self._min_free_bytes
        if self.is_low and not was_low:
            log.error(
                "the disk of %s is nearly full: %d bytes are free, which is under --min-free-disk-bytes; "
                "calls that store more get 503 until there is room",
                self._folder,
                free,
            )
        elif was_low and not self.is_low:
            log.warning("the disk of %s has room again", self._folder)
