"""A process's queries on the jobs of all tenants: finding the due ones, claiming them, and keeping them.

A claim is a lease on the job's document. A longer run is kept by its process's *heartbeat*, a leased document
that lists the process's runs. Renewing the job's own lease would conflict with the job's open transaction.
"""

import secrets
from collections.abc import Collection

from server.jobs.documents import JOBS, wait_again
from server.jobs.run import Run
from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.lease import Lease
from server.store.transactions import in_transaction

_LEASE = Lease("leased_until", 8)
_HEARTBEATS = {"_id": {"$gt": "jobs/", "$lt": "jobs0"}}
_CLAIM_MILLISECONDS = 250


class Claims:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._jobs, self._meta = database[JOBS], database["meta"]
        self._heartbeat = {"_id": f"jobs/{secrets.token_hex(8)}"}
        self._has_heartbeat = False
        self._unanswered: list[str] = []

    async def due_queues(self, names: Collection[str]) -> dict[str, int]:
        """Return how many jobs of these names are due in each queue."""
        stages: list[Document] = [{"$match": _due(names)}, {"$group": {"_id": "$queue", "due": {"$sum": 1}}}]
        found = await self._jobs.aggregate(stages, batchSize=100_000).to_list(None)
        return {each["_id"]: each["due"] for each in found}

    async def claim(self, queue: str, names: Collection[str]) -> Document | None:
        """Take the job of a queue that has been due the longest, and count the attempt.

        It raises TimeLimitError if an open transaction has written that job.
        """
        taken = _LEASE.extend(state="running", run=(run := secrets.token_hex(8)))
        taken += [{"$set": {"attempt": {"$add": ["$attempt", 1]}}}, {"$unset": ["due_at", "resume_at"]}]
        try:
            job: Document | None = await self._jobs.find_one_and_update(
                {"queue": queue, **_due(names)},
                taken,
                sort=[("due_at", 1)],
                return_document=True,
                maxTimeMS=_CLAIM_MILLISECONDS,
            )
        except BaseException:
            self._unanswered.append(run)
            raise
        return job

    async def undo_unanswered(self) -> None:
        """Put back the jobs of claims that took effect but got no reply, so that they cost no attempt."""
        if runs := list(self._unanswered):
            undone = wait_again(due_at=now()) | {"$inc": {"attempt": -1}}
            await self._jobs.update_many({"run": {"$in": runs}, _LEASE.field: {"$exists": True}}, undone)
            del self._unanswered[: len(runs)]

    async def settle(self, run: Run, session: Session | None = None) -> bool:
        """Store a run's ending. False if the run no longer holds its job."""
        if (update := run.ending.result().update) is None:
            return False
        return bool((await self._jobs.update_one(run.still_held, update, session=session)).matched_count)

    async def settle_abandoned(self, run: Run) -> bool:
        """Do `settle` for another process's run. A transaction can abort one that the process left open."""
        return await in_transaction(self._database, lambda session: self.settle(run, session))

    async def beat(self, runs: Collection[Run]) -> None:
        self._has_heartbeat = True
        listed = _LEASE.extend(runs=[run.job["run"] for run in runs])
        await self._meta.update_one(self._heartbeat, listed, upsert=True)

    async def running(self) -> tuple[set[str], list[Document]]:
        """Return the runs that hold a job, in any process, and the jobs of those that no lease keeps."""
        fields = {"name": True, "run": True, "attempt": True, "organization_id": True, "held": _LEASE.is_held}
        jobs = await self._jobs.find({_LEASE.field: {"$exists": True}}, fields).to_list(None)
        if expired := [job for job in jobs if not job["held"]]:
            kept = {run async for each in self._meta.find(_HEARTBEATS | _LEASE.held) for run in each["runs"]}
            expired = [job for job in expired if job["run"] not in kept]
        return {job["run"] for job in jobs}, expired

    async def held_organizations(self) -> list[str]:
        return await self._jobs.distinct("held_for")

    async def release(self, organization_id: str) -> None:
        """Let the held jobs of an organization be claimed again."""
        released = {"$rename": {"resume_at": "due_at"}, "$unset": {"held_for": ""}}
        await self._jobs.update_many({"held_for": organization_id}, released)

    async def discard(self, organization_id: str) -> None:
        await self._jobs.delete_many({"held_for": organization_id})

    async def aclose(self) -> None:
        """Delete this process's heartbeat, and those of processes that were killed."""
        if self._has_heartbeat:
            await self._meta.delete_many({"$or": [self._heartbeat, _HEARTBEATS | _LEASE.expired]})


def _due(names: Collection[str]) -> Document:
    return {"due_at": {"$lte": now()}, "name": {"$in": list(names)}}
