"""Opening and closing an app's own resources."""

import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

from schemas.redaction import redact
from server.rpc.app import App
from server.settings import SetupError

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def open_state(app: App) -> AsyncIterator[Any]:
    """Run the app's lifespan, and yield what it yields. None if it has none."""
    stack = contextlib.AsyncExitStack()
    try:
        state = await stack.enter_async_context(app.lifespan()) if app.lifespan else None
    except Exception as error:
        log.exception("the app's lifespan failed")
        raise SetupError(f"The App's lifespan failed: {type(error).__name__}: {redact(str(error))}") from None
    try:
        yield state
    finally:
        try:
            await stack.aclose()
        except Exception:
            # The server's own last writes come after this, and must still be made.
            log.exception("the app's lifespan failed as it closed")
