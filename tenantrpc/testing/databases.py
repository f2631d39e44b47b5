"""Empty databases for test servers, all on one throwaway mongod.

Each pytest process, or pytest-xdist worker, has its own. If pytest is killed, the mongod still stops, but
leaves a folder `tenantrpc-test-*` in the temporary directory.
"""

import asyncio
import atexit
import contextlib
import secrets
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import AsyncIterator
from concurrent.futures import Future
from pathlib import Path

from server.store.connect.embedded import EmbeddedDatabase
from server.store.database import Database, connect


class _Mongod:
    """A mongod in a temporary folder. One thread starts and stops it, since its file locks need that."""

    def __init__(self) -> None:
        self.url: Future[str] = Future()
        self.url.set_running_or_notify_cancel()
        self.users = 0
        self.spare: defaultdict[Path, list[str]] = defaultdict(list)
        """For each app, the databases that have its indexes and that no server is using."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mongod", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            with (
                tempfile.TemporaryDirectory(prefix="tenantrpc-test-") as folder,
                EmbeddedDatabase(folder).serving() as url,
            ):
                self.url.set_result(url)
                self._stopping.wait()
        except Exception as error:
            if self.url.done():
                raise
            self.url.set_exception(error)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()


_lock = threading.RLock()
_running: _Mongod | None = None


@atexit.register
def stop_mongod() -> None:
    global _running
    with _lock:
        if _running:
            _running.stop()
        _running = None


@contextlib.asynccontextmanager
async def empty_database(app: Path) -> AsyncIterator[Database]:
    """Lend a database with no documents. An app gets its earlier ones again: indexes are slow to make.

    The mongod stops with its last user, but under pytest it waits for the next test.
    """
    global _running
    with _lock:
        mongod = _running = _running or _Mongod()
        mongod.users += 1
        name = mongod.spare[app].pop() if mongod.spare[app] else f"test_{secrets.token_hex(8)}"
    try:
        url = await asyncio.wrap_future(mongod.url)
        async with connect(url.replace("/tenantrpc?", f"/{name}?")) as database:
            collections = await database.handle.list_collection_names()
            await asyncio.gather(*(database[each].delete_many({}) for each in collections))
            yield database
        mongod.spare[app].append(name)
    finally:
        with _lock:
            mongod.users -= 1
            if not mongod.users and "pytest" not in sys.modules:
                stop_mongod()
