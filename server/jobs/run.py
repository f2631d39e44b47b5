"""One attempt at a job, in the process that claimed it."""

import asyncio
import random
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

from schemas.errors import ApiError
from server.jobs.documents import JOBS, finish, stored_error, wait_again
from server.store.batching.writes import TOUCH
from server.store.database import Document
from server.store.ids import now
from server.store.transactions import Transaction

QUARANTINE = "(quarantine)"
"""The queue of which a process runs one job at a time."""

_LONGEST_BACK_OFF_SECONDS = 3600


@dataclass(frozen=True)
class JobType:
    """How a process runs the jobs of one name."""

    perform: Callable[["Run"], Coroutine[Any, Any, None]]
    """Does the work, and ends the run."""
    attempts: int | None = None
    """None for a recurring job, which never fails for good."""
    timeout: float | None = None


class Ending(NamedTuple):
    outcome: str
    """OK, an error's reason, or why the run was stopped. For the log and the span."""
    update: Document | list[Document] | None


class JobLost(RuntimeError):
    def __init__(self) -> None:
        super().__init__("This attempt of the job has ended, so it can store nothing more.")


class Run:
    """The first ending that a run is given counts. The runner stores it, and cancels the run's work."""

    def __init__(self, job: Document, job_type: JobType) -> None:
        self.job = job
        self.id: str = job["_id"]
        self.type = job_type
        self.still_held = {"_id": self.id, "run": job["run"], "state": "running"}
        """A filter that matches the job until it is cancelled, or taken from this run."""
        self.ending: asyncio.Future[Ending] = asyncio.get_running_loop().create_future()
        self._fenced: Transaction | None = None

    def end(self, outcome: str, update: Document | list[Document] | None) -> None:
        if not self.ending.done():
            self.ending.set_result(Ending(outcome, update))

    def succeed(self, result: str = "null") -> None:
        """`result` is JSON text."""
        self.end("OK", finish("succeeded", result=result, without=("params", "checkpoint", "error")))

    def fail(self, error: ApiError) -> None:
        """Try again later, unless that was the last attempt or the error says that repeating cannot help."""
        attempt, most = self.job["attempt"], self.type.attempts
        if most and (attempt >= most or error.kind.retry_strategy != "backoff"):
            self.fail_for_good(error)
            return
        seconds = min(2 ** min(attempt, 20), _LONGEST_BACK_OFF_SECONDS if most else 60)
        due_at = now() + timedelta(seconds=seconds * random.uniform(0.75, 1))
        self.end(error.reason, wait_again(due_at=due_at, error=stored_error(error)))

    def fail_for_good(self, error: ApiError) -> None:
        self.end(error.reason, finish("failed", error=stored_error(error)))

    def abandon(self) -> None:
        """End the run of a process that has stopped. It has waited out a lease, so it does not back off.

        A job that kills its process takes others with it. After their second attempt they run one at a time,
        so that only the one at fault uses up the rest.
        """
        error, attempt = ApiError("INTERNAL", "The process that ran the job stopped."), self.job["attempt"]
        if self.type.attempts and attempt >= self.type.attempts:
            self.fail_for_good(error)
            return
        apart = {"queue": QUARANTINE} if self.type.attempts and attempt > 1 else {}
        self.end(error.reason, wait_again(due_at=now(), error=stored_error(error), **apart))

    def hand_back(self, outcome: str, seconds: float = 0) -> None:
        """Put the job back for any process, at the cost of no attempt."""
        due_at = now() + timedelta(seconds=seconds)
        self.end(outcome, wait_again(due_at=due_at, attempt=self.job["attempt"] - 1))

    def hold(self) -> None:
        """Put the job back, where it is not claimed until its organization is active again."""
        held = {"held_for": self.job["organization_id"], "resume_at": self.job["created_at"]}
        self.end("ORG_SUSPENDED", wait_again(**held, attempt=self.job["attempt"] - 1))

    def lose(self) -> None:
        """Stop a run whose job was cancelled or taken over."""
        self.end("LOST", None)

    def require_live(self) -> None:
        if self.ending.done():
            raise JobLost

    async def fence(self, transaction: Transaction, **fields: object) -> None:
        """Let `transaction` commit only while this run holds its job, and set `fields` of the job with it.

        It writes the job, so it conflicts with whatever would take the job away.
        """
        self.require_live()
        if fields or transaction is not self._fenced:
            changes: Document = {**TOUCH, "$set": fields} if fields else TOUCH
            if not await transaction.collection(JOBS, {}).update_all(self.still_held, changes):
                raise JobLost
        self._fenced = transaction
        transaction.after_commit.append(partial(self.job.update, fields))
