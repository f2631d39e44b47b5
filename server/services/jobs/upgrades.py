"""The job that rewrites a collection's older records, and the recurring job that enqueues it."""

import logging
from functools import partial
from typing import Any

import orjson

from schemas.errors import ApiError
from server.auth.records import OPERATOR_ID
from server.fairness.slots import slots_of
from server.jobs.documents import JOBS, UNFINISHED, finish, new_job, stored_error
from server.jobs.recurring import Recurring
from server.jobs.run import JobType, Run
from server.records.declarations import Collection
from server.records.upgrading import Upgrader
from server.rpc.request_state import as_api_error
from server.rpc.runtime import Runtime
from server.store.transactions import run_transaction

log = logging.getLogger(__name__)

_LOOK_SECONDS = 5
_ATTEMPTS = 20
_MOST_LISTED = 100
_RETRY_SECONDS = 15


class UpgradeJob:
    def __init__(self, runtime: Runtime, collection: Collection[Any]) -> None:
        # With the version in its name, a process of an older app leaves it alone.
        self.name = f"upgrade/{collection.name}/{len(collection.upgrades)}"
        self._runtime = runtime
        self._upgrader = Upgrader(runtime.database, collection)
        self._tried: tuple[int, str | None] = (0, None)
        """The older records at this process's last look. They are tried again if they change."""

    @property
    def watcher(self) -> Recurring:
        return Recurring(self.name, self._enqueue_if_needed, _LOOK_SECONDS, starts_at_once=True)

    @property
    def job_type(self) -> JobType:
        return JobType(self._perform, _ATTEMPTS)

    async def _enqueue_if_needed(self, _: Run) -> None:
        jobs = self._runtime.database[JOBS]
        if await jobs.find_one({"name": self.name, **UNFINISHED}, ["_id"]):
            return
        remaining = await self._upgrader.remaining()
        if remaining[0] and remaining != self._tried:
            tenant = {"organization_id": OPERATOR_ID, "environment": "live"}
            await jobs.insert_one(new_job(self.name, self.name) | tenant | {"total": remaining[0]})
            self._runtime.jobs.note_due(self.name)
        self._tried = remaining

    async def _perform(self, run: Run) -> None:
        try:
            await self._rewrite_all(run)
        except Exception as error:
            run.fail(as_api_error(error, run.id, "a job failed"))

    async def _rewrite_all(self, run: Run) -> None:
        """Go through the records once. A batch that a crash leaves uncounted is not met again."""
        job, slots = run.job, slots_of(self.name)
        if "after" not in job:  # The first attempt, or the operator's retry of those that failed.
            job |= {"after": "", "done": 0, "result": '{"failed":0,"failures":[]}'}
        report = orjson.loads(job["result"])
        while batch := await self._upgrader.upgrade_batch(job["after"], slots):
            self._runtime.disk.require_room()
            for failure in batch.failures:
                log.warning("an upgrade failed on a record", extra={"record": failure})
            report = {
                "failed": report["failed"] + len(batch.failures),
                "failures": (report["failures"] + batch.failures)[:_MOST_LISTED],
            }
            done = job["done"] + batch.size
            progress = {"after": batch.last_id, "done": done, "total": max(done, job["total"])}
            progress["result"] = orjson.dumps(report).decode()
            await run_transaction(
                self._runtime.database,
                partial(run.fence, **progress),
                seconds=_RETRY_SECONDS,
            )
        # Any others were written meanwhile by an older process, and need another job.
        remaining = await self._upgrader.remaining()
        self._tried = remaining if remaining[0] == report["failed"] else (0, None)
        ended = {"done": job["total"], "result": orjson.dumps(report).decode()}
        if not report["failed"]:
            run.end("OK", finish("succeeded", without=("after", "error"), **ended))
            return
        error = ApiError(
            "INTERNAL", f"{report['failed']:,} records stay as they were. The result lists the first."
        )
        run.end(error.reason, finish("failed", without=("after",), error=stored_error(error), **ended))
