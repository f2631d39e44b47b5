"""One serving process, from its first connection to MongoDB to its last write."""

import asyncio
import gc
import signal
import socket
import sys
from collections.abc import Callable

from aiohttp import web

from schemas.errors import ApiError
from server.app import build_runner, open_runtime
from server.settings import Settings, SetupError
from server.store.database import StoreError, connect
from server.store.index_upkeep import finishing_indexes
from server.store.mongo_faults import explain
from server.tasks import detach
from tenantrpc.listening import BACKLOG
from tenantrpc.registry import load_api, operator_api


def serve_until_stopped(
    settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]
) -> None:
    if sys.platform == "win32":
        run = asyncio.run
    else:
        from uvloop import run
    try:
        run(_serve(settings, url, listener, on_ready))
    except StoreError as error:
        raise SetupError(
            "MongoDB failed as the server started or stopped, so the latest usage counts may be lost. "
            f"{explain(error)}"
        ) from None
    except ApiError as error:
        raise SetupError(error.message) from None


async def _serve(settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    loop, api = asyncio.get_running_loop(), load_api(settings.procedures)
    async with (
        connect(url) as database,
        open_runtime(settings, database, api, operator_api(api.app)) as runtime,
        finishing_indexes(database),
    ):

        def stop(*_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(runtime.stopping.set)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        runner = build_runner(runtime)
        await runner.setup()
        try:
            _tune_the_interpreter()
            detach(runtime.authenticator.preload())
            await web.SockSite(runner, listener, backlog=BACKLOG).start()
            on_ready()
            await runtime.stopping.wait()
        finally:
            await runner.cleanup()


def _tune_the_interpreter() -> None:
    # The threads that hash and talk to MongoDB would wait 5 ms for the busy loop after every step.
    sys.setswitchinterval(0.0005)
    # At its defaults, the collector walks every loaded module and cached key again and again.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
