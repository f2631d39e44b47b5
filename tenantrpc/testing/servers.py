"""Running an app's server inside a test's process."""

import asyncio
import contextlib
import os
import socket
import threading
from collections.abc import AsyncIterator, Awaitable, Coroutine, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

from server.app import open_runtime, prepare_database
from server.auth.browser import BrowserRequest
from server.rpc.api import Api
from server.rpc.procedure import Procedure
from server.services.operator import keys as operator_keys
from server.settings import Settings
from server.store.database import Database
from tenantrpc.loader.registry import load_api, operator_api
from tenantrpc.serve.listening import listen, local_url
from tenantrpc.serve.process import answering
from tenantrpc.serve.stopping import run_loop
from tenantrpc.testing.clients import BUILT_IN, Server
from tenantrpc.testing.databases import empty_database

T = TypeVar("T")

_DRAIN_SECONDS = 1
_JOB_SLOTS = 16


class _ApiWithBuiltIns(Api):
    """An app's API, through which a test can make keys even if the app has left `apiKeys` out."""

    def __init__(self, api: Api) -> None:
        vars(self).update(vars(api))
        self._built_in = {BUILT_IN + name: each for name, each in load_api().procedures.items()}

    def find(self, name: str, browser: BrowserRequest | None) -> Procedure | None:
        return self._built_in.get(name) or super().find(name, browser)


class _Host:
    """Runs an app on one database and one port. The test that steers it may be in another event loop."""

    def __init__(self, database: Database, listener: socket.socket) -> None:
        self._database = database
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._running = contextlib.AsyncExitStack()

    async def start(self, path: Path) -> list[str]:
        """Serve an app in place of the last one, and return the reasons that it declares."""
        settings, api = _settings(path), _ApiWithBuiltIns(load_api(str(path)))
        await self.aclose()
        await prepare_database(self._database, settings)
        enter = self._running.enter_async_context
        self._path = path
        self._runtime = await enter(
            open_runtime(settings, self._database, api, operator_api(api.app, api.operator_procedures))
        )
        # A server closes the socket that it is given.
        await enter(answering(self._runtime, self._listener.dup(), _DRAIN_SECONDS))
        declared = (*api.admitted, *api.operator_procedures.values())
        return [reason for each in declared for reason in each.errors]

    async def aclose(self) -> None:
        await self._running.aclose()

    async def restart(self, app: str | os.PathLike[str] | None) -> list[str]:
        return await self._in_its_loop(self.start(self._path if app is None else _absolute(app)))

    async def run_jobs(self) -> None:
        await self._in_its_loop(self._runtime.jobs.run_until_idle(_JOB_SLOTS))

    def _in_its_loop(self, work: Coroutine[Any, Any, T]) -> Awaitable[T]:
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))


def _absolute(app: str | os.PathLike[str]) -> Path:
    return Path(app).expanduser().absolute()


def _settings(path: Path) -> Settings:
    """With no slots for jobs, none runs and no schedule ticks until the test says so."""
    return Settings(port=0, procedures=str(path), webhook_allow_networks="127.0.0.1/32", max_jobs=0)


@contextlib.asynccontextmanager
async def serve(app: str | os.PathLike[str]) -> AsyncIterator[Server]:
    """Serve the file `app` on a free port of loopback, with an empty database, in this event loop.

    It reads no TENANTRPC_* variable and no `.env`, so a test cannot reach real data.
    """
    path = _absolute(app)
    async with empty_database(path) as database:
        with listen(_settings(path)) as listener:
            async with contextlib.aclosing(_Host(database, listener)) as host:
                reasons = await host.start(path)
                _, operator_key = await operator_keys.create(database, "Tests", [])
                yield Server(local_url(listener), operator_key, reasons, host)


@contextlib.contextmanager
def serve_in_a_thread(app: str | os.PathLike[str]) -> Iterator[Server]:
    """Do `serve` in an event loop of its own, so that it does not matter what runs the test."""
    started: Future[Server] = Future()
    stop: Future[None] = Future()
    stopped: Future[None] = Future()

    async def serve_until_told() -> None:
        async with serve(app) as server:
            started.set_result(server)
            await asyncio.wrap_future(stop)

    def run() -> None:
        try:
            run_loop(serve_until_told())
        except BaseException as error:
            (stopped if started.done() else started).set_exception(error)
        else:
            stopped.set_result(None)

    threading.Thread(target=run, name="tenantrpc", daemon=True).start()
    try:
        yield started.result()
    finally:
        stop.set_result(None)
    stopped.result()
