"""Several server processes on one port, each started again if it dies."""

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
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from server.observability import logs
from server.settings import Settings, SetupError
from server.transports import metrics
from tenantrpc.serve.process import serve_until_stopped
from tenantrpc.serve.stopping import STOP_SECONDS, exiting_promptly, ignore_stop_signals

log = logging.getLogger(__name__)

_RESTART_PAUSE_SECONDS = 1


def supervise(settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Runs until a signal raises SystemExit, then lets the workers drain."""
    # Not forked: this process has threads, and locks that a worker must not inherit.
    spawning = multiprocessing.get_context("spawn")
    workers: list[BaseProcess] = []

    def start() -> "Connection[None, None]":
        readiness, report = spawning.Pipe(duplex=False)
        workers.append(spawning.Process(target=_work, args=(settings, url, listener, report)))
        workers[-1].start()
        report.close()
        return readiness

    try:
        if not all(map(_became_ready, [start() for _ in range(settings.workers)])):
            raise SetupError("A worker could not start. The log above says why.")
        on_ready()
        while True:
            wait([worker.sentinel for worker in workers])
            time.sleep(_RESTART_PAUSE_SECONDS)
            for worker in [worker for worker in workers if not worker.is_alive()]:
                log.error("worker %s ended with code %s; starting another", worker.pid, worker.exitcode)
                metrics.forget_worker(worker.pid or 0)
                workers.remove(worker)
                _became_ready(start())
    finally:
        ignore_stop_signals()
        listener.close()
        stop_processes([worker for worker in workers if worker.pid])


def _became_ready(readiness: "Connection[None, None]") -> bool:
    with readiness:
        try:
            readiness.recv()
        except EOFError:
            return False
    return True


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
