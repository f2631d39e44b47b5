"""A job as it is stored, and the updates that move it from one state to the next.

Some fields exist only in some states, which keeps each index as small as the work that it finds:

- `due_at`, while the job waits and may be claimed;
- `held_for` and `resume_at` in its place, while its organization is suspended;
- `leased_until`, while it runs. `run` names the latest attempt;
- `weight`, while it counts against its organization's bound on unfinished jobs;
- `finished_at`, once it has ended.

Jobs with one `queue` share a process's slots with other queues. It is the organization's id, or a schedule's.
"""

from datetime import datetime, timedelta

import orjson

from schemas.errors import ApiError
from schemas.jobs import JobStatus
from server.store.database import Document
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index

JOBS = "jobs"
UNFINISHED = {"state": {"$in": ["waiting", "running"]}}
KEPT_FOR = timedelta(days=7)


def _having(field: str) -> Document:
    return {"partialFilterExpression": {field: {"$exists": True}}}


declare_index(JOBS, "organization_id", "_id")
declare_index(JOBS, "state", "name", "_id")
declare_index(JOBS, "due_at", "name", "queue", **_having("due_at"))
declare_index(JOBS, "queue", "due_at", "name", **_having("due_at"))
declare_index(JOBS, "organization_id", "weight", **_having("weight"))
declare_index(JOBS, "held_for", sparse=True)
declare_index(JOBS, "leased_until", sparse=True)
declare_index(JOBS, "finished_at", sparse=True, expireAfterSeconds=int(KEPT_FOR.total_seconds()))
# With `run`, a job that goes back to waiting cannot clash with one that was enqueued while it ran.
declare_index(
    JOBS,
    *("organization_id", "environment", "name", "key", "run"),
    unique=True,
    partialFilterExpression={"state": "waiting", "key": {"$exists": True}},
)


def new_job(name: str, queue: str, due_at: datetime | None = None) -> Document:
    """Return a waiting job, without its tenant."""
    return {
        "_id": new_id("job"),
        "name": name,
        "queue": queue,
        "state": "waiting",
        "attempt": 0,
        "due_at": due_at or now(),
        "created_at": now(),
    }


def once_waiting(job: Document, key: str) -> tuple[Document, Document]:
    """Return the filter and the update of an upsert that stores `job`, unless one with its key is waiting.

    It writes the waiting one too, so that job cannot start before the transaction has committed. One that has
    stored progress does not count: it will go on from there, and would miss what has changed since.
    """
    is_at_its_start = {"done": {"$exists": False}, "checkpoint": {"$exists": False}}
    where = {"name": job["name"], "key": key, "state": "waiting", **is_at_its_start}
    others = {field: value for field, value in job.items() if field not in where}
    return where, {"$setOnInsert": others, "$inc": {"revision": 1}}


def finish(state: str, *, without: tuple[str, ...] = (), **fields: object) -> Document:
    """Return the update that ends a job."""
    dropped = ("due_at", "held_for", "resume_at", "leased_until", "weight", *without)
    return {"$set": {"state": state, "finished_at": now(), **fields}, "$unset": dict.fromkeys(dropped, "")}


def wait_again(**fields: object) -> Document:
    """Return the update that puts a running job back. `fields` say until when."""
    return {"$set": {"state": "waiting", **fields}, "$unset": {"leased_until": ""}}


def stored_error(error: ApiError) -> Document:
    # A lone surrogate cannot be stored, and a message may quote a client's text.
    return {"reason": error.reason, "message": error.message[:2000].encode(errors="replace").decode()}


def status_of(job: Document) -> JobStatus:
    return JobStatus(
        id=job["_id"],
        name=job["name"],
        state=job["state"],
        attempt=job["attempt"],
        done=job.get("done", 0),
        total=job.get("total"),
        result=orjson.loads(job.get("result", "null")),
        error=job.get("error"),
        created_at=job["created_at"],
        finished_at=job.get("finished_at"),
    )
