"""Ending a process on time, whatever its app has left running.

Python would wait for ever for a task, a thread or an exit handler. Here each gets a few seconds, and is
then named in the log and left behind. The app's `multiprocessing` children are killed instead.
"""

import asyncio
import atexit
import contextlib
import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Coroutine, Iterator
from types import FrameType
from typing import Any, NoReturn, Self

from server.observability import logs
from server.observability.libraries import is_library_file
from server.rpc.lifespan import CLOSE_SECONDS

log = logging.getLogger(__name__)

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
DRAIN_SECONDS = 20
STOP_SECONDS = 40
"""The longest that a serving process takes to stop."""

_TASK_SECONDS = 2
_THREAD_SECONDS = 3
_EXIT_HANDLER_SECONDS = 5


def exit_on_stop_signals() -> None:
    """Outside the event loop, a signal has to unwind the stack, which stops the workers and the database."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))


def ignore_stop_signals() -> None:
    """The database has to outlast the workers' last writes, however often Ctrl-C is pressed."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    """Do what `asyncio.run` does, but give up on a task that outlasts its cancellation."""
    if sys.platform == "win32":
        from asyncio import new_event_loop
    else:
        from uvloop import new_event_loop
    loop = new_event_loop()
    asyncio.set_event_loop(loop)
    try:
        loop.run_until_complete(main)
    finally:
        try:
            loop.run_until_complete(_end_tasks())
        finally:
            asyncio.set_event_loop(None)
            loop.close()


async def _end_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    if others:
        await asyncio.wait(others, timeout=_TASK_SECONDS)
    closing = asyncio.create_task(asyncio.get_running_loop().shutdown_asyncgens())
    await asyncio.wait([closing], timeout=_TASK_SECONDS)
    left = [task for task in asyncio.all_tasks() if task is not asyncio.current_task()]
    for task in left:
        place = _place(next(iter(task.get_stack()), None))
        log.warning(
            "left behind the task %s, which did not end when cancelled, at %s", task.get_name(), place
        )
    if left:
        # Collecting a coroutine runs it once more, and one that catches everything would never return.
        never_collected: list[object] = [left]
        never_collected.append(never_collected)
        gc.freeze()


class Watchdog:
    """Makes sure that a stop completes when the event loop is blocked, and so cannot enforce time-outs.

    It interrupts code that blocks the loop, as Ctrl-C would. If that does not help, it ends the process.
    """

    def __init__(self) -> None:
        self._finished = threading.Event()
        self._is_started = False
        self._patience = self._turned_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()

    def start(self, loop: asyncio.AbstractEventLoop, patience: float) -> None:
        """Call it in the main thread. The loop may be blocked for `patience` seconds at a stretch."""
        if self._is_started or sys.platform == "win32":
            return
        self._is_started, self._patience, self._turned_at = True, patience, time.monotonic()
        signal.signal(signal.SIGALRM, self._interrupt)
        threading.Thread(target=self._watch, args=(loop,), name="watchdog", daemon=True).start()

    def hurry(self) -> None:
        """Shorten the wait, since the calls have ended and only the app's lifespan is left to close."""
        self._patience, self._turned_at = CLOSE_SECONDS, time.monotonic()

    def _note_turn(self) -> None:
        self._turned_at = time.monotonic()

    def _watch(self, loop: asyncio.AbstractEventLoop) -> None:
        deadline, main = time.monotonic() + STOP_SECONDS, threading.main_thread().ident or 0
        while not self._finished.wait(0.25):
            if time.monotonic() > deadline:
                place = _place(sys._current_frames().get(main))
                log.error(
                    "could not stop in %d s, so the latest counts may be lost; at %s", STOP_SECONDS, place
                )
                _exit_now(1)
            if time.monotonic() > self._turned_at + self._patience:
                signal.pthread_kill(main, signal.SIGALRM)
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(self._note_turn)

    def _interrupt(self, _: int, frame: FrameType | None) -> None:
        if self._finished.is_set() or time.monotonic() <= self._turned_at + self._patience:
            return
        self._patience, self._turned_at = 1, time.monotonic()
        log.warning("interrupting code that blocks the event loop, at %s", _place(frame))
        raise asyncio.CancelledError


@contextlib.contextmanager
def exiting_promptly() -> Iterator[None]:
    """Wraps a process's whole work. Once that is over, the process ends within a few seconds."""
    code = 1
    try:
        yield
        code = 0
    except SystemExit as exit:
        code = exit.code if isinstance(exit.code, int) else int(exit.code is not None)
        raise
    finally:
        threads_ended = threading.Event()
        # Python joins the threads and then runs the exit handlers, the newest first.
        atexit.register(threads_ended.set)
        threading.Thread(target=_force_exit, args=(threads_ended, code), name="exit", daemon=True).start()


def _force_exit(threads_ended: threading.Event, code: int) -> NoReturn:
    """End the process by force. If it exits by itself first, this daemon thread never acts."""
    if threads_ended.wait(_THREAD_SECONDS):
        time.sleep(_EXIT_HANDLER_SECONDS)
        stuck = threading.main_thread()
        _kill_child_processes()
    else:
        for thread in threading.enumerate():
            place = _place(frame := sys._current_frames().get(thread.ident or 0))
            is_idle_in_a_pool = frame is not None and frame.f_code.co_name == "_worker" and _is_pools(frame)
            if not (thread.daemon or thread is threading.main_thread() or is_idle_in_a_pool):
                log.warning("left behind the thread %s, which did not end, at %s", thread.name, place)
        _kill_child_processes()
        # They send the last spans, for example.
        stuck = threading.Thread(target=atexit._run_exitfuncs, daemon=True)
        stuck.start()
        stuck.join(_EXIT_HANDLER_SECONDS)
    if frame := sys._current_frames().get(stuck.ident or 0):
        log.warning("left behind an exit handler that did not end, at %s", _place(frame))
    _exit_now(code)


def _is_pools(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == "concurrent.futures.thread"


def _kill_child_processes() -> None:
    for child in multiprocessing.active_children():
        log.warning("killing the process %s, which did not end", child.name)
        child.kill()


def _exit_now(code: int) -> NoReturn:
    logs.flush()
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
    os._exit(code)


def _place(innermost: FrameType | None) -> str:
    """Return a stack's file and line: in the app's code if any is on it, since that is what can be mended."""
    frame = innermost
    while frame and is_library_file(frame.f_code.co_filename):
        frame = frame.f_back
    if (frame := frame or innermost) is None:
        return "an unknown place"
    return f"{frame.f_code.co_filename}:{frame.f_lineno} in {frame.f_code.co_name}"
