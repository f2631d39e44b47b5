"""The wiring: the one module that knows every part of the server."""

import contextlib
from collections.abc import AsyncIterator, Iterable
from functools import partial

from aiohttp import web

from server.audit import AUDIT
from server.auth.authenticator import Authenticator
from server.auth.directory import Directory
from server.auth.lease import CacheLease
from server.auth.sessions import SessionAuthenticator
from server.events.endpoints import EndpointCache
from server.events.outbox import Outbox
from server.jobs.backlog import Backlog
from server.jobs.runner import JobRunner
from server.migrations import MIGRATIONS
from server.ratelimit.opening import open_limiter
from server.records.store import open_app_storage
from server.rpc.admission import Admission
from server.rpc.api import Api
from server.rpc.idempotency.records import open_idempotency_store
from server.rpc.lifespan import open_state
from server.rpc.meter import Meter
from server.rpc.pipeline import Pipeline
from server.rpc.runtime import Runtime
from server.rpc.streams import Streams
from server.services.activity.jobs import usage_jobs
from server.services.chat.files.reader import open_file_reader
from server.services.chat.jobs import chat_jobs
from server.services.chat.model import open_model
from server.services.jobs.running import run_jobs
from server.services.keys.jobs import key_jobs
from server.services.operator.jobs import operator_jobs
from server.services.statements.jobs import statement_jobs
from server.services.webhooks.jobs import webhook_jobs
from server.services.webhooks.running import run_webhooks
from server.settings import Settings
from server.store.connect.disk import Disk
from server.store.database import Database
from server.store.deletions import run_scheduled_deletions
from server.store.indexes.registry import create_indexes
from server.store.indexes.retention import expire_after
from server.store.migrations import migrate
from server.transports.backlog_metrics import measuring_backlog
from server.transports.connection import Runner
from server.transports.dispatcher import Dispatcher
from server.transports.export import Export
from server.transports.forward_auth import ForwardAuth
from server.transports.operator_pages import operator_page_routes
from server.transports.routes.transport import AppRoutes
from server.transports.status import status_routes
from server.usage.billing import Billing, count_stored_draft
from server.usage.recorder import UsageRecorder
from server.usage.store import ROLLUPS, USAGE, UsageStore
from server.web.dashboard.routes import console_routes, dashboard_routes
from server.web.reference.routes import reference_routes


async def prepare_database(database: Database, settings: Settings) -> None:
    """Bring the database to this release's format, once before the serving processes start."""
    await migrate(database, MIGRATIONS)
    await create_indexes(database)
    await run_scheduled_deletions(database)
    await count_stored_draft(database)
    await expire_after(database, AUDIT, "at", settings.audit_retention_days)
    await expire_after(database, USAGE, "hour", settings.usage_retention_days)
    await expire_after(database, ROLLUPS, "hour", settings.usage_retention_days)


@contextlib.asynccontextmanager
async def open_runtime(
    settings: Settings, database: Database, api: Api, operator_api: Api, data_dir: str | None = None
) -> AsyncIterator[Runtime]:
    """Start the parts of one serving process, and on the way out let each make its last writes.

    `data_dir` is the folder of `database`, if that is the embedded one.
    """
    disk = Disk(data_dir, settings.min_free_disk_bytes)
    lease = CacheLease(database, has_peers=settings.has_peers)
    authenticator = Authenticator(Directory(database), lease)
    sessions = SessionAuthenticator(database, lease, api.app.member_scopes)
    usage = UsageRecorder(UsageStore(database))
    billing = Billing(database)
    outbox = Outbox(EndpointCache(database, lease))
    async with (
        disk.watching(),
        open_limiter(settings, database, lease.on_change) as limiter,
        usage.running(),
        billing.running(),
        lease.running(),
        open_idempotency_store(database, lease.cancel_on_outage) as idempotency,
        run_webhooks(settings, database, outbox) as notices,
        open_app_storage(
            database, api.collections, lease.cancel_on_outage, maintain_indexes=api.has_app_procedures
        ) as app_storage,
        open_model(settings) as model,
        open_file_reader() as file_reader,
        open_state(api.app) as app_state,
    ):
        runtime = Runtime(
            settings=settings,
            database=database,
            disk=disk,
            api=api,
            operator_api=operator_api,
            lease=lease,
            authenticator=authenticator,
            limiter=limiter,
            usage=usage,
            billing=billing,
            admission=Admission(authenticator, sessions, lease, Meter(limiter, usage, billing, notices)),
            idempotency=idempotency,
            app_storage=app_storage,
            outbox=outbox,
            jobs=JobRunner(database, lease, disk, authenticator.organization, settings.max_jobs),
            backlog=Backlog(database, lease.cancel_on_outage, settings.max_waiting_jobs),
            resources=[model, file_reader],
            app_state=app_state,
        )
        recurring = [
            *operator_jobs(database),
            *chat_jobs(database),
            *key_jobs(database, usage),
            *webhook_jobs(database, outbox),
            *statement_jobs(database),
            *usage_jobs(database, settings.usage_retention_days),
        ]
        try:
            async with run_jobs(runtime, recurring), measuring_backlog(runtime):
                yield runtime
        finally:
            await runtime.cancel_background()


def build_runner(runtime: Runtime, sdk_routes: Iterable[web.RouteDef] = ()) -> Runner:
    """Put the routes together. The dispatcher serves the calls itself, and leaves these to aiohttp.

    The SDKs' generator is in a package above this one, so its routes are handed in.
    """
    settings = runtime.settings

    async def end_streams(_: web.Application) -> None:
        runtime.stopping.set()

    app = web.Application()
    app.on_shutdown.append(end_streams)
    app.add_routes(ForwardAuth(runtime.admission).routes())
    app.router.add_get("/operator/export/{id}", Export(runtime).handle, allow_head=False)
    app.add_routes(status_routes(runtime.api, runtime.lease, runtime.limiter, settings))
    app.add_routes(operator_page_routes(runtime, [*reference_routes(), *console_routes(runtime)]))
    app.add_routes([*reference_routes(), *dashboard_routes(runtime.api), *sdk_routes])
    streams = Streams(runtime)
    app_routes = AppRoutes(runtime, streams) if runtime.api.routes else None
    return Runner(app, settings, partial(Dispatcher, Pipeline(runtime), streams, settings, app_routes))
