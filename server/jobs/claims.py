"""A process's queries on the jobs of all tenants: finding the due ones, claiming them, and keeping them.

A claim is a lease on the job's document. A longer run is kept by its process's *heartbeat*, a leased document
that lists the process's runs. Renewing the job's own lease would conflict with the job's open transaction.
"""

import secrets
from collections.abc import Collection, Sequence

from server.jobs.documents import JOBS, wait_again
from server.jobs.run import Run
from server.store.bulk import Update, update_within
from server.store.database import Database, Document, TimeLimitError
from server.store.ids import now
from server.store.lease import Lease
from server.store.transactions import in_transaction

_LEASE = Lease("leased_until", 8)
_HEARTBEATS = {"_id": {"$gt": "jobs/", "$lt": "jobs0"}}
_LONGEST_DUE = [("due_at", 1)]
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

    async def claim(self, queue: str, names: Collection[str], count: int) -> list[Document]:
        """Take the jobs of a queue that have been due the longest, and count an attempt for each.

        A job that an open transaction has written cannot be taken, and holds up those after it.
        """
        where, token = {"queue": queue, **_due(names)}, secrets.token_hex(8)
        counted = {"run": {"$concat": [token, "$_id"]}, "attempt": {"$add": ["$attempt", 1]}}
        taken = [*_LEASE.extend(state="running"), {"$set": counted}, {"$unset": ["due_at", "resume_at"]}]
        try:
            if count > 1:
                return await self._claim_many(where, taken, token, count)
            job = await self._jobs.find_one_and_update(
                where, taken, sort=_LONGEST_DUE, return_document=True, maxTimeMS=_CLAIM_MILLISECONDS
            )
            return [job] if job else []
        except BaseException as error:
            self._unanswered.append(token)
            if isinstance(error, TimeLimitError):
                return []
            raise

    async def _claim_many(
        self, where: Document, taken: list[Document], token: str, count: int
    ) -> list[Document]:
        jobs: list[Document] = []
        # Another process may take some of those that were found.
        is_in_time = True
        while is_in_time and len(jobs) < count:
            found = await self._jobs.find(where, ["_id"], sort=_LONGEST_DUE, limit=count - len(jobs)).to_list(
                None
            )
            if not (ids := [each["_id"] for each in found]):
                break
            is_in_time = await update_within(
                self._jobs, where | {"_id": {"$in": ids}}, taken, _CLAIM_MILLISECONDS
            )
            ours = {"_id": {"$in": ids}, "run": {"$in": [token + each for each in ids]}}
            jobs += sorted(await self._jobs.find(ours).to_list(None), key=lambda job: ids.index(job["_id"]))
        return jobs

    async def undo_unanswered(self) -> None:
        """Put back the jobs of claims that took effect but got no reply, so that they cost no attempt."""
        if tokens := list(self._unanswered):
            theirs = {"run": {"$regex": f"^({'|'.join(tokens)})"}}
            undone = wait_again(due_at=now()) | {"$inc": {"attempt": -1}}
            await self._jobs.update_many(theirs | {_LEASE.field: {"$exists": True}}, undone)
            del self._unanswered[: len(tokens)]

    async def settle(self, runs: Sequence[Run]) -> dict[Run, bool]:
        """Store the endings of runs, and return for each whether it still held its job."""
        updates = {run: update for run in runs if (update := run.ending.result().update)}
        writes = [Update(run.still_held, update) for run, update in updates.items()]
        if not writes or (await self._jobs.bulk_write(writes, ordered=False)).matched_count == len(writes):
            return dict.fromkeys(updates, True)
        kept = {"_id": {"$in": [run.id for run in updates]}, "state": {"$ne": "cancelled"}}
        latest = await self._jobs.distinct("run", kept)
        return {run: run.job["run"] in latest for run in updates}

    async def settle_abandoned(self, run: Run) -> bool:
        """Do `settle` for another process's run. A transaction can abort one that the process left open."""
        update = run.ending.result().update
        assert update is not None
        done = await in_transaction(
            self._database, lambda session: self._jobs.update_one(run.still_held, update, session=session)
        )
        return bool(done.matched_count)

    async def beat(self, runs: Collection[Run]) -> None:
        self._has_heartbeat = True
        listed = _LEASE.extend(runs=[run.job["run"] for run in runs])
        await self._meta.update_one(self._heartbeat, listed, upsert=True)

    async def running(self) -> tuple[set[str], list[Document]]:
        """Return the runs that hold a job, in any process, and the jobs whose lease has expired."""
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
