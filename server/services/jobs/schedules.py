"""Schedules: turning each tick of a cron line into jobs, once.

A recurring job watches the clock, and enqueues a job in the transaction that notes the tick. For a schedule
that takes a `System`, that is the job itself. Otherwise it is a *fan-out*, which enqueues one for each
organization. These share one queue, so a schedule gets no more of a process than one organization does.
"""

from datetime import datetime, timedelta
from functools import partial

from server.auth.records import OPERATOR_ID, ORGANIZATIONS
from server.fairness.slots import slots_of
from server.jobs.cron import Cron
from server.jobs.documents import JOBS, new_job, once_waiting
from server.jobs.recurring import Recurring
from server.jobs.run import JobType, Run
from server.rpc.job_definition import JobDefinition
from server.rpc.request_state import as_api_error
from server.rpc.runtime import Runtime
from server.store.bulk import Update
from server.store.database import Document
from server.store.ids import now
from server.store.tenant import TenantCollection
from server.store.transactions import Transaction, run_transaction

_KEY = "(schedule)"
# So soon at the latest, a deploy's new cron line holds.
_LOOK_SECONDS = 60
_ORGANIZATIONS_A_STEP = 100
_FAN_OUT_ATTEMPTS = 20
_RETRY_SECONDS = 15
# Servers' clocks differ by far less. A last look that is further ahead was made by a wrong clock.
_CLOCK_TOLERANCE = timedelta(hours=1)


def _tick_name(definition: JobDefinition) -> str:
    return definition.name if definition.takes_system else f"{definition.name}/all"


async def enqueue_tick(jobs: TenantCollection, definition: JobDefinition) -> Document:
    """Store the job of one tick, unless one is waiting, and return it. It needs no server."""
    name = _tick_name(definition)
    where, update = once_waiting(new_job(name, name), _KEY)
    return await jobs.upsert({"organization_id": OPERATOR_ID, "environment": "live"} | where, update)


class Schedule:
    def __init__(self, runtime: Runtime, definition: JobDefinition) -> None:
        assert definition.cron is not None
        self._runtime = runtime
        self._cron: Cron = definition.cron
        self._name = definition.name
        self._definition = definition
        self._fan_out_name = None if definition.takes_system else _tick_name(definition)

    @property
    def clock(self) -> Recurring:
        return Recurring(self._name, self._tick_if_due, _LOOK_SECONDS, starts_at_once=True)

    @property
    def job_types(self) -> dict[str, JobType]:
        return {self._fan_out_name: JobType(self._fan_out, _FAN_OUT_ATTEMPTS)} if self._fan_out_name else {}

    async def _tick_if_due(self, run: Run) -> datetime:
        """Make one tick if any has come since the last look, however many were missed."""
        moment, looked_at = now(), run.job.get("looked_at") or run.job["created_at"]
        if looked_at > moment + _CLOCK_TOLERANCE:
            looked_at = moment
        is_due, looked_at = self._cron.tick_after(looked_at) <= moment, max(looked_at, moment)

        async def look(transaction: Transaction) -> None:
            if is_due and OPERATOR_ID not in await self._still_running(transaction):
                job = await enqueue_tick(transaction.collection(JOBS, {}), self._definition)
                transaction.after_commit.append(partial(self._runtime.jobs.note_due, job["queue"]))
            await run.fence(transaction, looked_at=looked_at)

        await run_transaction(self._runtime.database, look, seconds=_RETRY_SECONDS)
        return self._cron.tick_after(looked_at)

    async def _still_running(self, transaction: Transaction) -> set[str]:
        """Return whose job of an earlier tick is running. With more, one slow tenant would fill the slots."""
        running = {"state": "running", "name": self._name}
        jobs = await transaction.collection(JOBS, {}).aggregate(
            running, [{"$project": {"organization_id": 1}}]
        )
        return {job["organization_id"] for job in jobs}

    async def _fan_out(self, run: Run) -> None:
        slots = slots_of(self._name)
        try:
            while await run_transaction(
                self._runtime.database, partial(self._enqueue_next, run), seconds=_RETRY_SECONDS
            ):
                await slots.yield_to_others()
            run.succeed()
        except Exception as error:
            run.fail(as_api_error(error, run.id, "a job failed"))

    async def _enqueue_next(self, run: Run, transaction: Transaction) -> bool:
        """Enqueue the jobs of some more organizations, and note how far that got. False if none was left."""
        organizations, after = transaction.collection(ORGANIZATIONS, {}), run.job.get("after", "")
        stages: list[Document] = [
            {"$sort": {"_id": 1}},
            {"$limit": _ORGANIZATIONS_A_STEP},
            {"$project": {"_id": 1}},
        ]
        if not (
            ids := [each["_id"] for each in await organizations.aggregate({"_id": {"$gt": after}}, stages)]
        ):
            return False
        writes = []
        for organization_id in sorted({*ids} - await self._still_running(transaction)):
            where, update = once_waiting(new_job(self._name, self._name), _KEY)
            writes.append(
                Update({"organization_id": organization_id, "environment": "live"} | where, update, True)
            )
        jobs = self._runtime.database[JOBS]
        if writes:
            await transaction.ask(lambda: jobs.bulk_write(writes, session=transaction.session))
        await run.fence(transaction, after=ids[-1], done=run.job.get("done", 0) + len(ids))
        return True
