"""Metrics of the work that waits in the database: jobs, and webhooks.

Every worker reads the same numbers, so the latest reading is served, and not their sum.
"""

import contextlib
from collections.abc import Mapping
from functools import partial

from server.events.outbox import OUTBOX
from server.jobs.documents import JOBS
from server.jobs.recurring import NOT_RECURRING
from server.rpc.runtime import Runtime
from server.services.webhooks.deliveries import DELIVERIES
from server.store.database import Document
from server.store.ids import now
from server.tasks import repeating

_READ_SECONDS = 5


def measuring_backlog(runtime: Runtime) -> contextlib.AbstractAsyncContextManager[None]:
    if not runtime.settings.metrics_port:
        return contextlib.nullcontext()
    return repeating(_BacklogMetrics(runtime).read, _READ_SECONDS, "count the waiting work", finish=False)


class _BacklogMetrics:
    def __init__(self, runtime: Runtime) -> None:
        from prometheus_client import Gauge

        gauge = partial(Gauge, multiprocess_mode="livemostrecent", registry=None)
        self._waiting = gauge("tenantrpc_jobs_waiting", "Jobs that wait, due or not.", ["name"])
        self._failed = gauge("tenantrpc_jobs_failed", "Failed jobs that are still kept.", ["name"])
        self._oldest = gauge("tenantrpc_jobs_oldest_due_seconds", "How long a job has been due.", ["name"])
        self._deliveries = gauge("tenantrpc_webhook_deliveries_pending", "Deliveries still to be sent.")
        self._outbox = gauge("tenantrpc_webhook_outbox_batches", "Batches of events with no deliveries yet.")
        self._runtime = runtime
        self._names = set(runtime.api.jobs)
        """It only grows, since a gauge would keep its last value once its name had no jobs."""

    async def read(self) -> None:
        """Set the gauges. Each query reads only an index."""
        if not self._runtime.outbox.endpoints.is_reachable:
            return
        database, moment = self._runtime.database, now()
        waiting = await self._by_name({"state": "waiting", **NOT_RECURRING}, {"$sum": 1})
        failed = await self._by_name({"state": "failed"}, {"$sum": 1})
        milliseconds = {"$max": {"$subtract": [moment, "$due_at"]}}
        oldest = await self._by_name({"due_at": {"$lte": moment}}, milliseconds)
        self._names.update(waiting, failed)
        for name in self._names:
            self._waiting.labels(name).set(waiting.get(name, 0))
            self._failed.labels(name).set(failed.get(name, 0))
            self._oldest.labels(name).set(oldest.get(name, 0) / 1000)
        self._deliveries.set(await database[DELIVERIES].count_documents({"state": "pending"}))
        self._outbox.set(await database[OUTBOX].count_documents({}, hint="_id_"))

    async def _by_name(self, where: Document, value: Document) -> Mapping[str, int]:
        stages: list[Document] = [{"$match": where}, {"$group": {"_id": "$name", "value": value}}]
        return {row["_id"]: row["value"] async for row in self._runtime.database[JOBS].aggregate(stages)}
