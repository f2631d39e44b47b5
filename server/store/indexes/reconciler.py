"""Bringing MongoDB's indexes to what is declared, without holding up a start or a stop.

Each kind of index has a *reconcile function*. It compares what is stored with what is wanted, and blocks
until the two agree. It is safe to repeat, in any process, so whoever runs next finishes what another began.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from server.store.connect.mongo_faults import explain
from server.store.database import StoreError

log = logging.getLogger(__name__)

_BRIEF_SECONDS = 1.5
_LONGEST_PAUSE_SECONDS = 600


class Reconciler:
    """Runs reconcile functions in the background of a serving process, each until it succeeds."""

    def __init__(self) -> None:
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, name: str, reconcile: Callable[[], Awaitable[None]], *, restart: bool = False) -> None:
        """Begin, unless `name` is under way. `restart` begins anew, and so skips a pause after a failure."""
        if (task := self._tasks.get(name)) and not task.done():
            if not restart:
                return
            task.cancel()
        self._tasks[name] = asyncio.create_task(_until_reconciled(name, reconcile))

    async def wait(self) -> None:
        """Return once all that was started has succeeded."""
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    async def aclose(self) -> None:
        """Stop waiting. MongoDB goes on with a build that has begun."""
        for task in self._tasks.values():
            task.cancel()
        await self.wait()


async def _until_reconciled(name: str, reconcile: Callable[[], Awaitable[None]]) -> None:
    """Try at growing intervals, and log only what is slow or fails."""
    pause, was_logged = 1, False

    def announce() -> None:
        nonlocal was_logged
        was_logged = True
        log.warning("building %s in the background", name)

    while True:
        notice = asyncio.get_running_loop().call_later(2 * _BRIEF_SECONDS, announce)
        try:
            await reconcile()
            break
        except StoreError as error:
            log.error("could not build %s; trying again in %d s. %s", name, pause, explain(error))
            was_logged = True
        finally:
            notice.cancel()
        await asyncio.sleep(pause)
        pause = min(pause * 4, _LONGEST_PAUSE_SECONDS)
    if was_logged:
        log.warning("built %s", name)


def in_thread(work: Callable[..., None], *arguments: Any) -> asyncio.Future[None]:
    """Run `work` in a thread that does not hold up the process's exit, as one of the driver's would.

    Cancelling only stops the wait. The thread ends at its next command once the client is closed.
    """
    outcome: concurrent.futures.Future[None] = concurrent.futures.Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work(*arguments)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, name="indexes", daemon=True).start()
    return asyncio.wrap_future(outcome)


async def wait_briefly(*work: Awaitable[None]) -> None:
    """Give `work` a moment. What is unfinished by then, or fails, is left to a serving process."""
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*work, return_exceptions=True), _BRIEF_SECONDS)
