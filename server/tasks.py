"""Small asyncio tools: background loops, and many callers sharing one round trip."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Hashable, Mapping
from typing import Any, Generic, TypeVar

from schemas.errors import ApiError

log = logging.getLogger(__name__)

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_detached: set[asyncio.Task[Any]] = set()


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
    """Answers many concurrent questions with one fetch at a time.

    A question never joins a fetch that is under way, so no answer is older than its question. A fetch
    that takes over `seconds` is given up with 503, so that one dead connection cannot hold up the next.
    """

    def __init__(
        self,
        fetch: Callable[[list[K]], Awaitable[Mapping[K, V]]],
        *,
        batch: int,
        seconds: float | None = None,
        backlog: int = 10_000,
    ) -> None:
        self._fetch = fetch
        self._batch = batch
        self._seconds = seconds
        self._backlog = backlog
        self._waiting: dict[K, list[asyncio.Future[V | None]]] = {}
        self._running = False

    def get(self, question: K) -> asyncio.Future[V | None]:
        if len(self._waiting) >= self._backlog:
            raise ApiError("OVERLOADED")
        answer: asyncio.Future[V | None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(question, []).append(answer)
        if not self._running:
            self._running = True
            detach(self._drain())
        return answer

    async def _drain(self) -> None:
        try:
            while self._waiting:
                asked = {
                    question: self._waiting.pop(question) for question in [*self._waiting][: self._batch]
                }
                await self._answer(asked)
        finally:
            self._running = False

    async def _answer(self, asked: dict[K, list[asyncio.Future[V | None]]]) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                found = await self._fetch([*asked])
        except Exception as error:
            failure = ApiError("STORE_UNAVAILABLE") if isinstance(error, TimeoutError) else error
            for answers in asked.values():
                for answer in answers:
                    if not answer.done():
                        answer.set_exception(failure)
            return
        for question, answers in asked.items():
            for answer in answers:
                if not answer.done():
                    answer.set_result(found.get(question))
