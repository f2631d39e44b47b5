"""Running an app's server inside a test's process."""

import asyncio
import contextlib
import os
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from pathlib import Path

from server.app import open_runtime, prepare_database
from server.auth.browser import BrowserRequest
from server.rpc.api import Api
from server.rpc.procedure import Procedure
from server.services.operator import keys as operator_keys
from server.settings import Settings
from tenantrpc.loader.registry import load_api, operator_api
from tenantrpc.serve.listening import listen, local_url
from tenantrpc.serve.process import answering
from tenantrpc.serve.stopping import run_loop
from tenantrpc.testing.clients import BUILT_IN, Server
from tenantrpc.testing.databases import empty_database

_DRAIN_SECONDS = 1


class _ApiWithBuiltIns(Api):
    """An app's API, through which a test can make keys even if the app has left `apiKeys` out."""

    def __init__(self, api: Api) -> None:
        vars(self).update(vars(api))
        self._built_in = {BUILT_IN + name: each for name, each in load_api().procedures.items()}

    def find(self, name: str, browser: BrowserRequest | None) -> Procedure | None:
        return self._built_in.get(name) or super().find(name, browser)


@contextlib.asynccontextmanager
async def serve(app: str | os.PathLike[str]) -> AsyncIterator[Server]:
    """Serve the file `app` on a free port of loopback, with an empty database, in this event loop.

    It reads no TENANTRPC_* variable and no `.env`, so a test cannot reach real data.
    """
    path = Path(app).expanduser().absolute()
    settings = Settings(port=0, procedures=str(path), webhook_allow_networks="127.0.0.1/32")
    api = _ApiWithBuiltIns(load_api(settings.procedures))
    async with empty_database(path) as database:
        await prepare_database(database, settings)
        _, operator_key = await operator_keys.create(database, "Tests", [])
        async with open_runtime(
            settings, database, api, operator_api(api.app, api.operator_procedures)
        ) as runtime:
            with listen(settings) as listener:
                async with answering(runtime, listener, _DRAIN_SECONDS):
                    declared = (*api.admitted, *api.operator_procedures.values())
                    reasons = [reason for each in declared for reason in each.errors]
                    yield Server(local_url(listener), operator_key, reasons)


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
