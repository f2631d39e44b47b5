"""Running due jobs in one process, with a fair share of its slots for each queue."""

import asyncio
import contextlib
import contextvars
import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping, Sequence
from datetime import datetime
from time import monotonic
from typing import Any
from weakref import WeakValueDictionary

from schemas.errors import ApiError
from server.auth.lease import CacheLease, lease_clock
from server.auth.records import OPERATOR_ID, OrganizationRecord
from server.jobs.batches import QueueBatches
from server.jobs.claims import Claims
from server.jobs.documents import JOBS
from server.jobs.recurring import Recurring, is_recurring, recurring_id, store_recurring, waking
from server.jobs.run import QUARANTINE, JobLost, JobType, Run
from server.observability.current_call import enter_call
from server.store.bulk import write_all
from server.store.connect.disk import Disk
from server.store.database import Database, StoreError
from server.store.ids import now
from server.tasks import detach, repeating

log = logging.getLogger(__name__)

FindOrganization = Callable[[str], Awaitable[OrganizationRecord | None]]

_POLL_SECONDS = 0.25
_POLL_SECONDS_WITHOUT_APP_JOBS = 1
_HEARTBEAT_SECONDS = 1
_MAINTAIN_SECONDS = 2
_MAINTAIN_SECONDS_WITHOUT_APP_JOBS = 4
_UNWIND_SECONDS = 1
_STOP_SECONDS = 3


class JobRunner:
    """Claims the jobs whose names it knows. It polls for other processes' jobs, and is woken for its own."""

    def __init__(
        self, database: Database, lease: CacheLease, disk: Disk, find: FindOrganization, slots: int
    ) -> None:
        self._database = database
        self._claims = Claims(database)
        self._lease = lease
        self._disk = disk
        self._find_organization = find
        self._slots = slots
        self._app_types: Mapping[str, JobType] = {}
        self._recurring_types: Mapping[str, JobType] = {}
        self._due: dict[str, int] = {}
        """About how many jobs each queue has due. The queue that is to be served next comes first."""
        self._taken: Counter[str] = Counter()
        self._tasks: set[asyncio.Task[object]] = set()
        self._runs: set[Run] = set()
        self._batches: WeakValueDictionary[str, QueueBatches] = WeakValueDictionary()
        self._suspects: set[str] = set()
        self._has_stopped = False

    @contextlib.asynccontextmanager
    async def running(
        self, app_types: Mapping[str, JobType], recurring: Sequence[Recurring], stopping: asyncio.Event
    ) -> AsyncIterator[None]:
        """Run jobs until `stopping` is set or the block ends, and then hand the running ones back."""
        self._app_types = app_types
        self._recurring_types = {recurring_id(each.name): each.job_type for each in recurring}
        await store_recurring(self._database, recurring)
        stop = asyncio.create_task(stopping.wait())
        stop.add_done_callback(lambda _: self._stop())
        poll_seconds = _POLL_SECONDS if app_types and self._slots else _POLL_SECONDS_WITHOUT_APP_JOBS
        maintain_seconds = _MAINTAIN_SECONDS if app_types else _MAINTAIN_SECONDS_WITHOUT_APP_JOBS
        try:
            async with (
                repeating(self._poll, poll_seconds, "look for due jobs", finish=False),
                repeating(self._beat, _HEARTBEAT_SECONDS, "keep the running jobs", finish=False),
                repeating(self._maintain, maintain_seconds, "look for stranded jobs", finish=False),
            ):
                yield
        finally:
            stop.cancel()
            self._stop()
            with contextlib.suppress(StoreError, TimeoutError):
                async with asyncio.timeout(_STOP_SECONDS):
                    await asyncio.gather(*self._tasks)
                    await self._claims.undo_unanswered()
                    await self._claims.aclose()

    def note_due(self, queue: str) -> None:
        """Start a job that this process has just stored, without waiting for the next poll."""
        self._note_due({queue: self._due.get(queue, 0) + 1})

    def note_cancelled(self, job_id: str) -> None:
        for run in self._runs:
            if run.id == job_id:
                run.lose()

    async def wake(self, name: str, at: datetime | None = None) -> None:
        """Have a recurring job run now, or by `at`. If it is running, it runs once more."""
        await write_all(self._database[JOBS], [waking(name, at or now())])
        if at is None:
            self.note_due(recurring_id(name))

    async def run_until_idle(self, slots: int) -> None:
        """Run jobs in some more slots until none is due or running. For tests."""
        self._slots += slots
        try:
            await self._release_held()
            while await self._look() or self._tasks:
                await asyncio.gather(*map(asyncio.shield, self._tasks), asyncio.sleep(0))
        finally:
            self._slots -= slots

    async def require_active(self, run: Run) -> OrganizationRecord:
        """Return a run's organization. If that is suspended or deleted, end the run and raise JobLost."""
        organization = await self._find_organization(run.job["organization_id"])
        if organization is None or organization.suspended:
            run.hold()
            raise JobLost
        return organization

    @property
    def _types(self) -> Mapping[str, JobType]:
        """The jobs that this process takes now. On a full disk it takes only its own, which free room."""
        takes_apps = self._slots and not self._disk.is_low
        return {**self._recurring_types, **(self._app_types if takes_apps else {})}

    @property
    def _is_store_available(self) -> bool:
        return lease_clock() < self._lease.trusted_until

    @contextlib.contextmanager
    def _quiet_in_an_outage(self) -> Iterator[None]:
        """The lease reports an outage, once, and all of the work is still in the store after it."""
        try:
            yield
        except (ApiError, StoreError):
            if self._is_store_available:
                log.warning("a query on the jobs failed, and will be made again", exc_info=True)

    async def _poll(self) -> None:
        if self._is_store_available:
            with self._quiet_in_an_outage():
                await self._look()

    async def _look(self) -> bool:
        due = await self._claims.due_queues(self._types)
        self._note_due(due)
        return bool(due)

    def _note_due(self, due: Mapping[str, int]) -> None:
        for queue, count in due.items():
            if is_recurring(queue):
                self._spawn(self._work_once(queue))
            elif self._slots:
                self._due[queue] = count
        self._fill_slots()

    def _fill_slots(self) -> None:
        """Serve the queues in turn. Each may take a slot while it holds fewer than are free.

        So one queue gets half of the slots, a second half of the rest, and a newcomer finds one free.
        """
        while (free := self._slots - self._taken.total()) > 0 and not self._has_stopped:
            queue = next((each for each in self._due if self._taken[each] < _slot_limit(each, free)), None)
            if queue is None:
                return
            if left := self._due.pop(queue) - 1:
                self._due[queue] = left
            self._taken[queue] += 1
            self._spawn(self._work_in_slot(queue))

    def _spawn(self, work: Coroutine[Any, Any, object]) -> None:
        # It must not inherit the transaction, log fields or span of the call that woke the runner.
        task = contextvars.Context().run(detach, work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _work_in_slot(self, queue: str) -> None:
        try:
            if not await self._work_once(queue):
                self._due.pop(queue, None)
        finally:
            self._taken -= Counter([queue])
            self._fill_slots()

    async def _work_once(self, queue: str) -> bool:
        """Claim a job of the queue, make an attempt, and store its ending. False if none was claimed."""
        if (batches := self._batches.get(queue)) is None:
            guard = self._lease.cancel_on_outage
            batches = self._batches[queue] = QueueBatches(self._claims, guard, queue, lambda: self._types)
        job = None
        with self._quiet_in_an_outage():
            job = None if self._has_stopped else await batches.claim()
        if job is None:
            return False
        job_type = self._recurring_types.get(job["name"]) or self._app_types[job["name"]]
        run, started = Run(job, job_type), monotonic()
        enter_call((run.id, job["name"]))
        self._runs.add(run)
        try:
            await self._attempt(run)
            _log_ending(run, await self._settle(run, batches), ms=round((monotonic() - started) * 1000, 2))
        finally:
            self._runs.discard(run)
        return True

    async def _attempt(self, run: Run) -> None:
        if self._has_stopped:
            run.hand_back("STOPPED")
            return
        work = detach(run.type.perform(run))
        ends: list[asyncio.Future[Any]] = [work, run.ending]
        await asyncio.wait(ends, timeout=run.type.timeout, return_when=asyncio.FIRST_COMPLETED)
        if work.done():
            run.fail(ApiError("INTERNAL"))  # It was cancelled from within, unless it has its ending.
            return
        run.fail(ApiError("INTERNAL", f"The job did not end within its {run.type.timeout} s."))
        work.cancel()
        # Work that goes on regardless is fenced off from the store.
        await asyncio.wait([work], timeout=_UNWIND_SECONDS)

    async def _settle(self, run: Run, batches: QueueBatches) -> bool:
        while True:
            with self._quiet_in_an_outage():
                await self._lease.renew()
                return await batches.settle(run)
            if self._has_stopped:
                return False
            await asyncio.sleep(_POLL_SECONDS_WITHOUT_APP_JOBS)

    def _stop(self) -> None:
        self._has_stopped = True
        for run in self._runs:
            run.hand_back("STOPPED")

    async def _beat(self) -> None:
        if self._runs and self._is_store_available:
            with self._quiet_in_an_outage():
                await self._claims.beat(self._runs)

    async def _maintain(self) -> None:
        if self._is_store_available:
            with self._quiet_in_an_outage():
                await self._claims.undo_unanswered()
                await self._check_runs()
                if self._app_types and self._slots:
                    await self._release_held()

    async def _check_runs(self) -> None:
        """Stop this process's runs that may not go on, and fail those of processes that have stopped."""
        own = list(self._runs)
        holding, expired = await self._claims.running()
        for run in own:
            if run.job["run"] not in holding:
                run.lose()
            elif run.job.get("organization_id", OPERATOR_ID) != OPERATOR_ID:
                with contextlib.suppress(JobLost):
                    await self.require_active(run)
        # After an outage every lease has expired, so a live process gets the time to renew its own.
        suspects, self._suspects, types = self._suspects, {job["run"] for job in expired}, self._types
        for job in expired:
            if job["run"] in suspects and job["name"] in types:
                run = Run(job, types[job["name"]])
                run.abandon()
                if await self._claims.settle_abandoned(run):
                    log.warning("a job's process stopped", extra={"jobId": run.id, "job": job["name"]})

    async def _release_held(self) -> None:
        for organization_id in await self._claims.held_organizations():
            if (organization := await self._find_organization(organization_id)) is None:
                await self._claims.discard(organization_id)
            elif not organization.suspended:
                await self._claims.release(organization_id)


def _slot_limit(queue: str, free: int) -> int:
    return 1 if queue == QUARANTINE else free


def _log_ending(run: Run, is_stored: bool, ms: float) -> None:
    if is_recurring(run.id):
        return
    outcome, update = run.ending.result()
    state = update["$set"]["state"] if is_stored and isinstance(update, dict) else None
    fields = {"organizationId": run.job["organization_id"], "attempt": run.job["attempt"], "state": state}
    level = logging.WARNING if state == "failed" else logging.INFO
    log.log(level, "job ended", extra=fields | {"outcome": outcome if is_stored else "LOST", "ms": ms})
