"""Starting and stopping a server."""

import asyncio
import contextlib
import errno
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, TypeVar

from aiohttp import web

from server import logs
from server.app import build_runner
from server.runtime import Runtime, prepare_database
from server.settings import Settings, SetupError
from server.store.database import connect
from server.store.embedded import EmbeddedDatabase
from server.store.redis_counters import connect_redis
from tenantrpc.registry import load_procedures
from tenantrpc.welcome import first_start

T = TypeVar("T")

_BACKLOG = 2048


def serve(settings: Settings) -> None:
    logs.configure(settings.log_level)
    # Until the event loop takes over, SIGTERM has to unwind the stack too, to stop the database.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    # What can fail does so before the first start makes a key that it can show only once.
    load_procedures(settings.procedures)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port, "--port"))
        url = settings.mongo_url or stack.enter_context(EmbeddedDatabase(settings.data_dir).serving())
        address = local_url(listener)
        run(_prepare(settings, url, address))

        def announce() -> None:
            print(f"tenantrpc is listening on {address}", flush=True)

        run(serve_until_stopped(settings, url, listener, announce))


def run(work: Coroutine[Any, Any, T]) -> T:
    if sys.platform == "win32":
        return asyncio.run(work)
    import uvloop

    return uvloop.run(work)


def listen(host: str, port: int, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, UnicodeError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise SetupError(
                f"Port {port} is taken. Stop what is using it, or pass another {flag}."
            ) from None
        raise SetupError(
            f"Cannot listen on {host}, port {port}: {error}. Check the host and {flag}."
        ) from None


def local_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else host
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


async def _prepare(settings: Settings, url: str, address: str) -> None:
    async with connect(url) as database:
        await prepare_database(database, settings)
        if settings.redis_url:
            async with connect_redis(settings.redis_url):
                pass
        if settings.mongo_url is None:
            await first_start(database, settings, address)


@contextlib.asynccontextmanager
async def open_runtime(settings: Settings, url: str) -> AsyncIterator[Runtime]:
    async with connect(url) as database:
        runtime = Runtime(settings, database, load_procedures(settings.procedures))
        async with runtime.running():
            yield runtime


async def serve_until_stopped(
    settings: Settings, url: str, listener: socket.socket, on_ready: Callable[[], None]
) -> None:
    loop = asyncio.get_running_loop()
    async with open_runtime(settings, url) as runtime:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(
                number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(runtime.stopping.set)
            )
        runner = build_runner(runtime)
        await runner.setup()
        try:
            await web.SockSite(runner, listener, backlog=_BACKLOG).start()
            on_ready()
            await runtime.stopping.wait()
        finally:
            await runner.cleanup()
