"""A job, as the client that started it may see it."""

from datetime import datetime
from typing import Any, Literal

from schemas.base import Output

JobState = Literal["waiting", "running", "succeeded", "failed", "cancelled"]


class JobError(Output):
    """Why an attempt failed. Only an ApiError shows its own message."""

    reason: str
    message: str


class JobStatus(Output):
    """Work that goes on in the background."""

    id: str
    name: str
    state: JobState
    attempt: int
    """How many attempts have begun."""
    done: int
    """How much of the work is stored, in the job's own units."""
    total: int | None
    result: Any
    """What the job returned, once it has succeeded."""
    error: JobError | None
    """The latest failure, until the job succeeds."""
    created_at: datetime
    finished_at: datetime | None
