"""Small asyncio tools: background loops, and many callers sharing one round trip."""

import asyncio
import contextlib
import logging
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Hashable, Mapping
from contextvars import Context
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

from schemas.errors import ApiError

log = logging.getLogger(__name__)

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_MOST_FETCHES = 6

_detached: set[asyncio.Task[Any]] = set()


class KeyedLocks:
    """One lock for each name. A lock is dropped once nothing refers to it, so they do not pile up."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def __getitem__(self, name: str) -> asyncio.Lock:
        return self._locks.setdefault(name, asyncio.Lock())


def detach(work: Coroutine[Any, Any, V]) -> asyncio.Task[V]:
    """Run `work` to its end, even if whoever waits for it is cancelled."""
    task = asyncio.create_task(work)
    _detached.add(task)
    task.add_done_callback(_forget)
    return task


def _forget(task: asyncio.Task[Any]) -> None:
    _detached.discard(task)
    if not task.cancelled():
        task.exception()


@contextlib.asynccontextmanager
async def repeating(
    work: Callable[[], Awaitable[object]], seconds: float, name: str, *, finish: bool = True
) -> AsyncIterator[None]:
    """Run `work` every `seconds`, and a last time on the way out. A failure is only logged.

    Without `finish` it is cancelled on the way out, which suits long work that any process can take up.
    """
    stopping = asyncio.Event()

    async def repeat() -> None:
        is_last = False
        while not is_last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), seconds)
            is_last = stopping.is_set()
            try:
                await work()
            except Exception:
                log.warning("could not %s", name, exc_info=True)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        if finish:
            stopping.set()
            await task
        else:
            task.cancel()
            await asyncio.wait([task])


class Coalescer(Generic[K, V]):
    """Batches concurrent requests for values into one fetch at a time.

    A request never joins a fetch that is under way, so no answer is older than its request. A batch takes
    requests from their owners round-robin, up to `batch` of them, or up to that weight by `weigh`. Each owner
    may have `backlog` requests waiting.

    One dead connection must not hold up the next batch. So a fetch is given up with 503 after `seconds`, or
    goes on beside the next after `overlap_after`. Each fetch takes a thread, so while several hang, no more
    are started and the answer is None.
    """

    def __init__(
        self,
        fetch: Callable[[list[K]], Awaitable[Mapping[K, V]]],
        *,
        batch: int,
        weigh: Callable[[K], int] = lambda _: 1,
        seconds: float | None = None,
        overlap_after: float | None = None,
        backlog: int | None = 10_000,
    ) -> None:
        self._fetch = fetch
        self._batch = batch
        self._weigh = weigh
        self._seconds = seconds
        self._overlap_after = overlap_after
        self._backlog = backlog
        self._waiting: OrderedDict[str, OrderedDict[K, list[asyncio.Future[V | None]]]] = OrderedDict()
        self._draining: asyncio.Task[None] | None = None
        self._fetches = 0

    def get(self, request: K, owner: str = "") -> asyncio.Future[V | None]:
        """Return the answer's future.

        A request is dropped if all its callers are cancelled before its batch.
        """
        if (requests := self._waiting.get(owner)) is None:
            requests = self._waiting[owner] = OrderedDict()
        elif self._backlog and len(requests) >= self._backlog:
            raise ApiError("OVERLOADED")
        answer: asyncio.Future[V | None] = asyncio.get_running_loop().create_future()
        requests.setdefault(request, []).append(answer)
        if self._draining is None:
            self._start_draining()
        return answer

    def _start_draining(self) -> None:
        # A batch serves many calls, so it must not inherit one call's log fields or span.
        self._draining = Context().run(detach, self._drain())

    async def _drain(self) -> None:
        """Run batches until none waits.

        Each starts before the callers of the last one resume, so the store works while they do.
        """
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        try:
            while self._draining is task and (batch := self._next_batch()):
                relief = (
                    loop.call_later(self._overlap_after, self._start_draining)
                    if self._overlap_after
                    else None
                )
                await self._answer(batch)
                if relief:
                    relief.cancel()
        finally:
            if self._draining is task:
                self._draining = None

    def _next_batch(self) -> dict[K, list[asyncio.Future[V | None]]]:
        batch: dict[K, list[asyncio.Future[V | None]]] = {}
        room = self._batch
        while self._waiting and room > 0:
            owner, requests = self._waiting.popitem(last=False)
            request, answers = requests.popitem(last=False)
            if requests:
                self._waiting[owner] = requests
            if not all(answer.done() for answer in answers):
                batch.setdefault(request, []).extend(answers)
                room -= self._weigh(request)
        return batch

    async def _answer(self, batch: dict[K, list[asyncio.Future[V | None]]]) -> None:
        self._fetches += 1
        try:
            async with asyncio.timeout(self._seconds):
                found = await self._fetch([*batch]) if self._fetches <= _MOST_FETCHES else {}
        except Exception as error:
            failure = ApiError("STORE_UNAVAILABLE") if isinstance(error, TimeoutError) else error
            for answers in batch.values():
                for answer in answers:
                    if not answer.done():
                        answer.set_exception(failure)
            return
        finally:
            self._fetches -= 1
        for request, answers in batch.items():
            for answer in answers:
                if not answer.done():
                    answer.set_result(found.get(request))
