"""The embedded database of a data folder: who runs it, and how a command finds it."""

import contextlib
import json
import logging
import re
import secrets
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from server.settings import SetupError
from server.store.connect.mongod import Mongod, find_binary, named_binary, socket_url

log = logging.getLogger(__name__)

# Socket paths end at about 100 bytes, and mongod reads some characters in them as separators.
_USABLE_SOCKET_PATH = re.compile(r"[A-Za-z0-9_./-]{1,95}")


class EmbeddedDatabase:
    """The mongod of one data folder, shared by a server and any commands.

    Only a holder of the start-up lock starts or stops mongod. A server holds the server lock for life.
    """

    def __init__(self, data_dir: str, mongod: str | None = None) -> None:
        self._named_mongod = mongod
        self._data_dir = Path(data_dir).expanduser().resolve()
        self._folder = self._data_dir / "mongodb"
        self._state_file = self._folder / "state.json"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The socket has no password: this mode is what keeps other users out.
            self._folder.chmod(0o700)
        except OSError as error:
            raise SetupError(
                f"Cannot use the data folder {self._data_dir}: {error.strerror}. "
                "Pass a --data-dir that you own."
            ) from None
        self._start_up_lock = FileLock(self._folder / "turn.lock")
        self._server = FileLock(self._folder / "server.lock")

    @contextlib.contextmanager
    def serving(self) -> Iterator[str]:
        """Run the database for a server, and start it again if it dies. Yields its URL."""
        with contextlib.ExitStack() as stack:
            with self._start_up_lock:
                if self._server_is_up():
                    raise SetupError(
                        f"Another tenantrpc server is using {self._data_dir}. Stop it, or pass another "
                        "--data-dir. For more processes on one folder, use --workers."
                    )
                stack.enter_context(self._server)
                url = stack.enter_context(self._running())
            stopping = threading.Event()
            supervisor = threading.Thread(target=self._supervise, args=(stopping,), daemon=True)
            supervisor.start()
            try:
                yield url
            finally:
                stopping.set()
                supervisor.join()
                with self._start_up_lock:
                    stack.close()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[str]:
        """Yield the URL of the running server's database. With no server, start it for this command only."""
        with self._start_up_lock:
            if self._server_is_up():
                yield socket_url(Path(self._state()["socket"]))
            else:
                with self._running() as url:
                    yield url

    def _server_is_up(self) -> bool:
        try:
            with self._server.acquire(blocking=False):
                return False
        except Timeout:
            return True

    def _state(self) -> dict[str, Any]:
        try:
            state: dict[str, Any] = json.loads(self._state_file.read_text())
        except (FileNotFoundError, ValueError):
            return {}
        return state

    @contextlib.contextmanager
    def _running(self) -> Iterator[str]:
        left_behind = self._state()
        series, named = left_behind.get("series"), self._named_mongod
        self._binary = named_binary(named, series) if named else find_binary(series)
        self._stop_orphan(left_behind)
        self._socket = self._folder / "mongod.sock"
        with contextlib.ExitStack() as stack:
            if not _USABLE_SOCKET_PATH.fullmatch(str(self._socket)):
                self._socket = stack.enter_context(_temporary_socket())
            self._launch()
            stack.callback(lambda: self._mongod.stop())
            self._mongod.wait_until_primary()
            # Only now, or a binary that cannot open the folder would shut out the one that can.
            self._update_state(series=self._binary.series)
            yield socket_url(self._socket)

    def _launch(self) -> None:
        self._socket.unlink(missing_ok=True)
        self._mongod = Mongod(self._binary, self._folder, self._socket)
        self._update_state(socket=str(self._socket), pid=self._mongod.process.pid)

    def _update_state(self, **fields: object) -> None:
        draft = self._state_file.with_suffix(".new")
        draft.write_text(json.dumps(self._state() | fields))
        draft.replace(self._state_file)

    def _stop_orphan(self, state: dict[str, Any]) -> None:
        """Kill the folder's earlier mongod, which after a kill -9 of the server may still be running."""
        with contextlib.suppress(KeyError, psutil.Error):
            orphan = psutil.Process(state["pid"])
            # The id may be another process's by now, or that of the folder that this one is a copy of.
            if str(self._folder / "db") in orphan.cmdline():
                orphan.kill()
                orphan.wait(5)

    def _supervise(self, stopping: threading.Event) -> None:
        while not stopping.wait(0.25):
            if self._mongod.process.poll() is None:
                continue
            log.error("the embedded MongoDB stopped; starting it again")
            self._mongod.stop()
            try:
                self._launch()
                self._mongod.wait_until_primary()
            except (SetupError, OSError):
                log.exception("the embedded MongoDB did not start again")
                stopping.wait(5)


@contextlib.contextmanager
def _temporary_socket() -> Iterator[Path]:
    name = f"tenantrpc-{secrets.token_hex(8)}/mongod.sock"
    socket = Path(tempfile.gettempdir(), name)
    if not _USABLE_SOCKET_PATH.fullmatch(str(socket)):
        socket = Path("/tmp", name)
    socket.parent.mkdir(mode=0o700)
    try:
        yield socket
    finally:
        socket.unlink(missing_ok=True)
        socket.parent.rmdir()
