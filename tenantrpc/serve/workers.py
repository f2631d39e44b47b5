"""Several server processes on one port, each started again if it dies."""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from server.observability import logs
from server.settings import Settings, SetupError
from server.transports import metrics
from tenantrpc.serve.process import serve_until_stopped
from tenantrpc.serve.refusing import refuse_until
from tenantrpc.serve.stopping import STOP_SECONDS, exiting_promptly, ignore_stop_signals

log = logging.getLogger(__name__)

_RESTART_PAUSE_SECONDS = 1
_POLL_SECONDS = 0.05


class _Worker:
    def __init__(self, settings: Settings, url: str, listener: socket.socket) -> None:
        # Not forked: this process has threads, and locks that a worker must not inherit.
        spawning = multiprocessing.get_context("spawn")
        self._readiness, report = spawning.Pipe(duplex=False)
        self.process = spawning.Process(target=_work, args=(settings, url, listener, report))
        self.process.start()
        report.close()
        self._is_ready = False
        self._ended_at: float | None = None

    def is_serving(self, wait_seconds: float | None = 0) -> bool:
        with contextlib.suppress(EOFError):
            if not self._is_ready and self._readiness.poll(wait_seconds):
                self._readiness.recv()
                self._is_ready = True
        return self._is_ready and self.process.is_alive()

    def is_due_for_restart(self) -> bool:
        if self.process.is_alive():
            return False
        self._ended_at = self._ended_at or time.monotonic()
        return time.monotonic() >= self._ended_at + _RESTART_PAUSE_SECONDS


def supervise(settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Runs until a signal raises SystemExit, then lets the workers drain."""
    workers: list[_Worker] = []

    def replace_dead() -> bool:
        """Return whether any worker is serving."""
        for index, worker in enumerate(workers):
            if worker.is_due_for_restart():
                dead = worker.process
                log.error("worker %s ended with code %s; starting another", dead.pid, dead.exitcode)
                metrics.forget_worker(dead.pid or 0)
                workers[index] = _Worker(settings, url, listener)
        return any(worker.is_serving() for worker in workers)

    try:
        for _ in range(settings.workers):
            workers.append(_Worker(settings, url, listener))
        if not all(worker.is_serving(wait_seconds=None) for worker in workers):
            raise SetupError("A worker could not start. The log above says why.")
        on_ready()
        while True:
            while replace_dead():
                time.sleep(_POLL_SECONDS)
            log.error("no worker is running; calls get 503 until one has started")
            message = "No worker process is running, so the call did not run. Try again shortly."
            asyncio.run(refuse_until(replace_dead, listener, message))
    finally:
        ignore_stop_signals()
        listener.close()
        stop_processes([worker.process for worker in workers])


def stop_processes(workers: list[BaseProcess]) -> None:
    for worker in workers:
        worker.terminate()
    deadline = time.monotonic() + STOP_SECONDS + 1
    for worker in workers:
        worker.join(max(0, deadline - time.monotonic()))
        worker.kill()
        metrics.forget_worker(worker.pid or 0)


def _work(settings: Settings, url: str, listener: socket.socket, report: "Connection[None, None]") -> None:
    with supervised(settings):
        serve_until_stopped(settings, url, listener, lambda: report.send(None))


@contextlib.contextmanager
def supervised(settings: Settings) -> Iterator[None]:
    """Wraps all that a supervisor's child process does."""
    logs.configure(settings.log_level, settings.procedures)
    threading.Thread(target=_end_with_the_supervisor, daemon=True).start()
    with exiting_promptly():
        try:
            yield
        except SetupError as error:
            log.error("%s", error)
            sys.exit(1)
        finally:
            logs.flush()


def _end_with_the_supervisor() -> None:
    """Stop this worker when its supervisor dies: an orphan would hold the port against the next start."""
    supervisor = multiprocessing.parent_process()
    assert supervisor is not None
    supervisor.join()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(2)
    os._exit(1)
