"""Enqueuing, reading and cancelling the jobs of one tenant, inside its transaction if it has one."""

from datetime import UTC, datetime
from functools import partial

from schemas.errors import ApiError, RefusedValue, not_found
from schemas.jobs import JobStatus
from schemas.validation import has_lone_surrogate
from server.jobs.backlog import Backlog, weight_of
from server.jobs.documents import JOBS, UNFINISHED, finish, new_job, once_waiting, status_of
from server.jobs.runner import JobRunner
from server.records.store import AppStore
from server.store.ids import now
from server.store.transactions import Transaction

_LONGEST_NAME = 200
_FAR_FUTURE = datetime(9999, 1, 1, tzinfo=UTC)


class TenantJobs:
    def __init__(self, store: AppStore, runner: JobRunner, backlog: Backlog) -> None:
        self._store = store
        self._runner = runner
        self._backlog = backlog
        self._organization_id = store.tenant["organization_id"]

    async def enqueue(
        self, name: str, params: bytes, at: datetime | None, key: str | None, request_id: str
    ) -> JobStatus:
        """Store a job, and return it, or the one with its key that is waiting already."""
        if at is not None and not (isinstance(at, datetime) and at.utcoffset() is not None):
            raise RefusedValue("ctx.enqueue takes a datetime with a time zone as `at`.")
        if key is not None and not (_is_short_text(key) and key):
            raise RefusedValue(f"ctx.enqueue takes 1 to {_LONGEST_NAME} characters as `key`.")
        await self._store.require_room()
        organization_id, weight, due_at = self._organization_id, weight_of(params), _due_at(at)
        job = new_job(name, organization_id, due_at) | {
            "params": params,
            "weight": weight,
            "request_id": request_id,
        }
        release = partial(self._backlog.release, organization_id, weight)
        refusal: ApiError | None = None

        async def store(transaction: Transaction) -> JobStatus:
            jobs, stored = transaction.collection(JOBS, self._store.tenant), job
            if key is None:
                await jobs.insert(job)
            elif found := await jobs.update(*once_waiting(job, key), upsert=refusal is None):
                stored = found
            else:
                assert refusal is not None
                raise refusal
            if stored["_id"] == job["_id"] and due_at <= now():
                transaction.after_commit.append(partial(self._runner.note_due, organization_id))
            self._store.note_write(transaction)
            return status_of(stored)

        try:
            await self._backlog.reserve(organization_id, weight)
        except ApiError as error:
            # Finding the job that waits under this key needs no room.
            if key is None or error.reason != "JOB_LIMIT_REACHED":
                raise
            refusal = error
            return await self._store.write(store, queue=None)
        try:
            return await self._store.write(store, queue=key and f"job/{name}/{key}")
        finally:
            if transaction := self._store.transaction:
                transaction.on_close(release)
            else:
                release()

    async def status(self, job_id: str) -> JobStatus:
        jobs = self._store.collection(JOBS)
        for job in await jobs.find({"_id": _checked(job_id)}, without=["params", "checkpoint"]):
            return status_of(job)
        raise not_found("job")

    async def cancel(self, job_id: str) -> JobStatus:
        """End a job that has not finished. Once this commits, a run of it can store nothing more."""
        where = {"_id": _checked(job_id), **UNFINISHED}

        async def cancel(transaction: Transaction) -> None:
            if await transaction.collection(JOBS, self._store.tenant).update_all(where, finish("cancelled")):
                transaction.after_commit.append(partial(self._runner.note_cancelled, job_id))
                self._store.note_write(transaction)

        await self._store.write(cancel, queue=None)
        return await self.status(job_id)


def _is_short_text(value: object) -> bool:
    return isinstance(value, str) and len(value) <= _LONGEST_NAME and not has_lone_surrogate(value)


def _checked(job_id: str) -> str:
    if not _is_short_text(job_id):
        raise not_found("job")
    return job_id


def _due_at(at: datetime | None) -> datetime:
    """A past time counts as now, so that it jumps no queue and ages no metric."""
    return now() if at is None else min(max(at, now()), _FAR_FUTURE)
