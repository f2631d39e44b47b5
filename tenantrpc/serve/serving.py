"""What `tenantrpc serve` does."""

import asyncio
import contextlib
import socket

from server.app import prepare_database
from server.auth.browser import public_origin
from server.observability import logs
from server.settings import Settings, SetupError
from server.store.connect.embedded import EmbeddedDatabase
from server.store.connect.mongo_faults import explain
from server.store.connect.redis_connection import open_redis
from server.store.database import StoreError, connect
from server.transports import metrics
from server.transports.cors import allowed_origins
from tenantrpc.loader.registry import load_api
from tenantrpc.serve.file_watcher import watching
from tenantrpc.serve.listening import listen, local_url
from tenantrpc.serve.process import serve_until_stopped
from tenantrpc.serve.reloading import reload_on_change
from tenantrpc.serve.stopping import exit_on_stop_signals
from tenantrpc.serve.welcome import first_start
from tenantrpc.serve.workers import supervise


def serve(settings: Settings) -> None:
    logs.configure(settings.log_level, settings.procedures)
    exit_on_stop_signals()
    # What can fail does so before the first start makes a key that it can show only once.
    public_origin(settings.public_url)
    allowed_origins(settings)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(listen(settings))
        if settings.metrics_port:
            stack.enter_context(metrics.exposing(settings.metrics_host, settings.metrics_port))
        if settings.reload:
            watcher = stack.enter_context(watching(settings))
        else:
            load_api(settings.procedures)
        url = settings.mongo_url or stack.enter_context(
            EmbeddedDatabase(settings.data_dir, settings.mongod).serving()
        )
        if settings.reload:
            # Here, where no reload can come between making the first key and printing it.
            asyncio.run(_prepare(settings, url, local_url(listener)))
            reload_on_change(watcher, _run, settings, url, listener)
        else:
            _run(settings, url, listener)


def _run(settings: Settings, url: str, listener: socket.socket) -> None:
    """Serve an app that has been loaded."""
    address = local_url(listener)
    asyncio.run(_prepare(settings, url, address))
    run = supervise if settings.workers > 1 else serve_until_stopped
    run(settings, url, listener, lambda: print(f"tenantrpc is listening on {address}", flush=True))


async def _prepare(settings: Settings, url: str, address: str) -> None:
    if settings.redis_url:
        async with open_redis(settings.redis_url):
            pass
    async with connect(url) as database:
        try:
            await prepare_database(database, settings)
            if settings.mongo_url is None:
                await first_start(database, settings, address)
        except StoreError as error:
            raise SetupError(f"Cannot set up the database. {explain(error)}") from None
