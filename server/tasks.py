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
    """Run `work` every `seconds`, and a last time on the way out. A failure waits for the next turn.

    Without `finish` it is cancelled on the way out, which suits long work that any process can take up.
    """
    stopping = asyncio.Event()

    async def repeat() -> None:
        last_turn = False
        while not last_turn:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), seconds)
            last_turn = stopping.is_set()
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
    """Answers many concurrent questions with one fetch at a time: a round.

    A question never joins a fetch that is under way, so no answer is older than its question. A round takes
    questions from their owners in turn, up to `batch` of them, or of what `weigh` makes of them. Each owner
    may have `backlog` waiting.

    One dead connection must not hold up the next round. So a fetch is given up with 503 after `seconds`, or
    goes on beside the next after `overlap_after`. Each keeps a thread from everyone else, so while several
    hang, no more are started and the answer is None.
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

    def get(self, question: K, owner: str = "") -> asyncio.Future[V | None]:
        """Ask. A question is dropped if all who asked it are cancelled before its round."""
        if (questions := self._waiting.get(owner)) is None:
            questions = self._waiting[owner] = OrderedDict()
        elif self._backlog and len(questions) >= self._backlog:
            raise ApiError("OVERLOADED")
        answer: asyncio.Future[V | None] = asyncio.get_running_loop().create_future()
        questions.setdefault(question, []).append(answer)
        if self._draining is None:
            self._start_draining()
        return answer

    def _start_draining(self) -> None:
        # The rounds belong to no one call, nor to its log lines and its span.
        self._draining = Context().run(detach, self._drain())

    async def _drain(self) -> None:
        """Each fetch starts before the askers of the last one run, so the store works while they do."""
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        try:
            while self._draining is task and (asked := self._next_batch()):
                relief = (
                    loop.call_later(self._overlap_after, self._start_draining)
                    if self._overlap_after
                    else None
                )
                await self._answer(asked)
                if relief:
                    relief.cancel()
        finally:
            if self._draining is task:
                self._draining = None

    def _next_batch(self) -> dict[K, list[asyncio.Future[V | None]]]:
        asked: dict[K, list[asyncio.Future[V | None]]] = {}
        room = self._batch
        while self._waiting and room > 0:
            owner, questions = self._waiting.popitem(last=False)
            question, answers = questions.popitem(last=False)
            if questions:
                self._waiting[owner] = questions
            if not all(answer.done() for answer in answers):
                asked.setdefault(question, []).extend(answers)
                room -= self._weigh(question)
        return asked

    async def _answer(self, asked: dict[K, list[asyncio.Future[V | None]]]) -> None:
        self._fetches += 1
        try:
            async with asyncio.timeout(self._seconds):
                found = await self._fetch([*asked]) if self._fetches <= _MOST_FETCHES else {}
        except Exception as error:
            failure = ApiError("STORE_UNAVAILABLE") if isinstance(error, TimeoutError) else error
            for answers in asked.values():
                for answer in answers:
                    if not answer.done():
                        answer.set_exception(failure)
            return
        finally:
            self._fetches -= 1
        for question, answers in asked.items():
            for answer in answers:
                if not answer.done():
                    answer.set_result(found.get(question))
