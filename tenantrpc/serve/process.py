"""One serving process, from its first connection to MongoDB to its last write."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from schemas.errors import ApiError
from server.app import build_runner, open_runtime
from server.rpc.lifespan import ends_within
from server.rpc.runtime import Runtime
from server.settings import Settings, SetupError
from server.store.connect.mongo_faults import explain
from server.store.database import StoreError, connect
from server.store.indexes.background import finishing_indexes
from server.tasks import detach
from tenantrpc.loader.registry import load_api, operator_api
from tenantrpc.sdk.archives import sdk_routes
from tenantrpc.serve.listening import BACKLOG
from tenantrpc.serve.stopping import DRAIN_SECONDS, STOP_SIGNALS, Watchdog, run_loop

log = logging.getLogger(__name__)


def serve_until_stopped(
    settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]
) -> None:
    try:
        with Watchdog() as watchdog:
            run_loop(_serve(settings, url, listener, on_ready, watchdog))
    except StoreError as error:
        raise SetupError(
            "MongoDB failed as the server started or stopped, so the latest usage counts may be lost. "
            f"{explain(error)}"
        ) from None
    except ApiError as error:
        raise SetupError(error.message) from None


async def _serve(
    settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None], watchdog: Watchdog
) -> None:
    loop, api = asyncio.get_running_loop(), load_api(settings.procedures)
    data_dir = None if settings.mongo_url else settings.data_dir
    _tune_the_interpreter()
    async with (
        connect(url) as database,
        open_runtime(
            settings, database, api, operator_api(api.app, api.operator_procedures), data_dir
        ) as runtime,
        finishing_indexes(database),
    ):

        def stop(*_: object) -> None:
            if not loop.is_closed():
                watchdog.start(loop, DRAIN_SECONDS)
                loop.call_soon_threadsafe(runtime.stopping.set)

        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        detach(runtime.authenticator.preload())
        async with answering(runtime, listener, DRAIN_SECONDS):
            on_ready()
            await runtime.stopping.wait()
        watchdog.hurry()
        # The stores close in a thread, and the app may have left every thread of the old pool busy.
        loop.set_default_executor(ThreadPoolExecutor(thread_name_prefix="closing"))


@contextlib.asynccontextmanager
async def answering(runtime: Runtime, listener: socket.socket, drain_seconds: float) -> AsyncIterator[None]:
    """Answer requests. On the way out, give those under way some time, and then cancel them."""
    runner = build_runner(runtime, sdk_routes(runtime.api, runtime.settings))
    await runner.setup()
    server = runner.server
    assert server is not None
    try:
        await web.SockSite(runner, listener, backlog=BACKLOG).start()
        yield
    finally:
        # By itself, aiohttp would wait twice as long, and name nothing.
        draining = asyncio.create_task(runner.cleanup())
        if not await ends_within(draining, drain_seconds):
            connections = server.connections
            log.warning("cancelling %d requests that did not end in %g s", len(connections), drain_seconds)
            server.handler_cancellation = True
            for connection in connections:
                if connection.transport:
                    connection.transport.abort()
            await ends_within(draining, 1)
            draining.cancel()


def _tune_the_interpreter() -> None:
    # The threads that hash and talk to MongoDB would wait 5 ms for the busy loop after every step.
    sys.setswitchinterval(0.0005)
    # At its defaults, the collector walks every loaded module and cached key again and again.
    gc.collect()
    gc.freeze()
    # The first two bound what a usual pass walks, and so its pause. The third makes a full pass rare.
    gc.set_threshold(10_000, 4, 500)
