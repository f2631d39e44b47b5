"""`serve --reload`: this process keeps the port and the database, and a child process runs the app."""

import asyncio
import contextlib
import importlib.util
import logging
import multiprocessing
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NoReturn, TypeAlias

from server.observability.libraries import is_library_file
from server.settings import Settings, SetupError
from tenantrpc.loader.registry import load_api
from tenantrpc.serve.file_watcher import FileWatcher
from tenantrpc.serve.refusing import refuse_until
from tenantrpc.serve.stopping import exit_on_stop_signals, ignore_stop_signals
from tenantrpc.serve.workers import stop_processes, supervised

log = logging.getLogger(__name__)

Run = Callable[[Settings, str, socket.socket], None]
Files: TypeAlias = "Connection[list[str], list[str]]"

_POLL_SECONDS = 0.05


def reload_on_change(
    watcher: FileWatcher, run: Run, settings: Settings, url: str, listener: socket.socket
) -> NoReturn:
    """Have a new child do `run` after each change, until a signal raises SystemExit.

    Connections that come between two children wait in the port's queue.
    """
    spawning = multiprocessing.get_context("spawn")
    child = None
    try:
        while True:
            watcher.take_changes()
            imported, report = spawning.Pipe(duplex=False)
            child = spawning.Process(target=_load_and_run, args=(run, settings, url, listener, report))
            child.start()
            report.close()
            with imported:
                changed = _wait_for_change(watcher, child, imported)
            if not changed:
                log.error("the app is not running; calls get 503 until one of its files changes")
                message = "The app did not start. The server's log says why."
                changed = asyncio.run(refuse_until(watcher.take_changes, listener, message))
            log.warning("reloading, since %s changed", min(changed))
            stop_processes([child])
            for path in changed:
                # Python would take an edit of the same size, in the same second, for no edit.
                with contextlib.suppress(OSError):
                    Path(importlib.util.cache_from_source(path)).unlink()
    finally:
        ignore_stop_signals()
        listener.close()
        stop_processes([child] if child and child.pid else [])


def _wait_for_change(watcher: FileWatcher, child: BaseProcess, imported: Files) -> set[Path]:
    """Return the files that changed, or none if the child ended first."""
    started, is_alive = time.time(), True
    while not (changed := watcher.take_changes()) and is_alive:
        child.join(_POLL_SECONDS)
        is_alive = child.is_alive()
        with contextlib.suppress(EOFError):
            while imported.poll():
                watcher.add(imported.recv(), started)
    return changed


def _load_and_run(run: Run, settings: Settings, url: str, listener: socket.socket, report: Files) -> None:
    exit_on_stop_signals()
    with supervised(settings), _reporting_imports(report):
        load_api(settings.procedures)
        run(settings, url, listener)


@contextlib.contextmanager
def _reporting_imports(report: Files) -> Iterator[None]:
    """Tell the parent of each file that the app imports, at its start or later, or fails to import."""
    seen, sending = set(sys.modules), threading.Lock()

    def send(*failed: str) -> None:
        with sending, contextlib.suppress(OSError):
            new = {name: module for name, module in sys.modules.copy().items() if name not in seen}
            seen.update(new)
            files = [*failed, *(getattr(module, "__file__", None) for module in new.values())]
            if own := [file for file in files if isinstance(file, str) and not is_library_file(file)]:
                report.send(own)

    def keep_sending() -> None:
        while True:
            time.sleep(0.25)
            send()

    threading.Thread(target=keep_sending, name="imports", daemon=True).start()
    try:
        yield
    except SetupError as error:
        send(*_files_behind(error.__context__))
        raise


def _files_behind(error: BaseException | None) -> Iterator[str]:
    """The files that an error passed through. Python forgets a module whose import failed."""
    if error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            yield frame.f_code.co_filename
        if isinstance(error, SyntaxError) and error.filename:
            yield error.filename
