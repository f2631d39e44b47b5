"""Recurring jobs: the server's own background work, which one process at a time does for all.

Each is one document in the job queue that never finishes. A run says when the next one is due. They take none
of the slots of `--max-jobs`, and the operator's list of jobs leaves them out.
"""

import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

from schemas.errors import ApiError
from server.jobs.documents import JOBS, new_job
from server.jobs.run import JobType, Run
from server.store.bulk import Update, write_all
from server.store.database import Database, Document
from server.store.ids import now

log = logging.getLogger(__name__)

_PREFIX = "recurring/"
NOT_RECURRING = {"_id": {"$lt": _PREFIX}}
"""A filter for the other jobs, which an index on their ids can serve."""
_LONGEST_FIRST_WAIT_SECONDS = 60
# A run that hangs would otherwise keep the work from every process.
_TIMEOUT_SECONDS = 1800


@dataclass(frozen=True)
class Recurring:
    name: str
    work: Callable[[Run], Awaitable[datetime | None]]
    """It may return when to run next, if that is before `seconds` have passed. It must be safe to repeat."""
    seconds: float
    """The longest time between runs."""
    starts_at_once: bool = False
    """Whether it runs as soon as a process starts. Otherwise it does within a minute."""

    @property
    def job_type(self) -> JobType:
        return JobType(self._perform, timeout=_TIMEOUT_SECONDS)

    async def _perform(self, run: Run) -> None:
        try:
            sooner = await self.work(run)
        except Exception:
            log.warning("the background work %r failed, and will run again", self.name, exc_info=True)
            run.fail(ApiError("INTERNAL"))
            return
        # `resume_at` is set if it was woken during this run.
        due_at = {"$min": [now() + timedelta(seconds=self.seconds), sooner, "$resume_at"]}
        waiting: Document = {"$set": {"state": "waiting", "attempt": 0, "due_at": due_at}}
        run.end("OK", [waiting, {"$unset": ["leased_until", "resume_at", "error"]}])


def recurring_id(name: str) -> str:
    """Return a recurring job's id, which is also its name and its queue."""
    return _PREFIX + name


def is_recurring(queue: str) -> bool:
    return queue.startswith(_PREFIX)


def waking(name: str, due_at: datetime) -> Update:
    """Return the write that has a recurring job run by `due_at`, and stores it if it is new."""
    job_id, is_running = recurring_id(name), {"$eq": ["$state", "running"]}
    new = new_job(job_id, job_id, due_at) | {"_id": job_id, "recurring": True}
    times = {
        "due_at": {"$cond": [is_running, "$$REMOVE", {"$min": ["$due_at", due_at]}]},
        "resume_at": {"$cond": [is_running, {"$min": ["$resume_at", due_at]}, "$$REMOVE"]},
    }
    stages: list[Document] = [
        {"$replaceWith": {"$mergeObjects": [{"$literal": new}, "$$ROOT"]}},
        {"$set": times},
    ]
    return Update({"_id": job_id}, stages, upsert=True)


async def store_recurring(database: Database, jobs: Iterable[Recurring]) -> None:
    """Store the jobs that are new. This also mends a due time that a wrong clock has put far ahead."""
    writes = []
    for each in jobs:
        wait = 0 if each.starts_at_once else min(each.seconds, _LONGEST_FIRST_WAIT_SECONDS)
        writes.append(waking(each.name, now() + timedelta(seconds=wait)))
    await write_all(database[JOBS], writes)
