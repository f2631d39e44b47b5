"""Opening and closing an app's own resources."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

from schemas.redaction import redact
from server.rpc.app import App
from server.settings import SetupError
from server.tasks import detach

log = logging.getLogger(__name__)

CLOSE_SECONDS = 5


async def ends_within(task: asyncio.Future[Any], seconds: float) -> bool:
    """Wait for a task. Unlike `wait_for`, it returns on time even if the task ignores cancellation."""
    await asyncio.wait([task], timeout=seconds)
    return task.done()


@contextlib.asynccontextmanager
async def open_state(app: App) -> AsyncIterator[Any]:
    """Run the app's lifespan, and yield what it yields. None if it has none.

    It runs in a task of its own, so that the server's last writes are made even if it never closes.
    """
    if (lifespan := app.lifespan) is None:
        yield None
        return
    opened: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
    closing = asyncio.Event()

    async def run_lifespan() -> None:
        try:
            async with lifespan() as state:
                opened.set_result(state)
                await closing.wait()
        except Exception as error:
            log.exception("the app's lifespan failed%s", " as it closed" if closing.is_set() else "")
            if not opened.done():
                cause = f"{type(error).__name__}: {redact(str(error))}"
                opened.set_exception(SetupError(f"The App's lifespan failed: {cause}"))
        finally:
            if not opened.done():
                opened.set_exception(SetupError("The App's lifespan was cancelled before it yielded."))

    task = detach(run_lifespan())
    try:
        yield await opened
    finally:
        closing.set()
        if opened.cancelled():
            task.cancel()
        if not await ends_within(task, CLOSE_SECONDS):
            log.warning("the app's lifespan did not close in %d s; cancelling it", CLOSE_SECONDS)
            task.cancel()
            await ends_within(task, 0.5)
