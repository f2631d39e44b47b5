"""Which call the running code works for, so that its log lines can say."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

Call = tuple[str, str]
"""The request's id and the procedure's name."""

_call: ContextVar[Call | None] = ContextVar("call")
_STARTED_BY = "_started_by_call"

enter_call = _call.set
"""Needs no undoing: each request has a task of its own, and a task has its own copy of the variable."""


def current_call() -> Call | None:
    try:
        return _call.get()
    except LookupError:
        return getattr(threading.current_thread(), _STARTED_BY, None)


@functools.cache
def follow_into_threads() -> None:
    """Have a thread, or a job in a pool, belong to the call that started it.

    Python does that for tasks and `asyncio.to_thread` only, and has no hook for the rest.
    """
    start, submit = threading.Thread.start, ThreadPoolExecutor.submit

    def start_in_call(self: threading.Thread) -> None:
        setattr(self, _STARTED_BY, current_call())
        start(self)

    def submit_in_call(self: ThreadPoolExecutor, job: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        return submit(self, _run_in, current_call(), job, *args, **kwargs)

    threading.Thread.start = start_in_call  # type: ignore[method-assign]
    ThreadPoolExecutor.submit = submit_in_call  # type: ignore[method-assign,assignment]


def _run_in(call: Call | None, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    # Set even to None: a pool's thread outlives the call that happened to start it.
    _call.set(call)
    return job(*args, **kwargs)
