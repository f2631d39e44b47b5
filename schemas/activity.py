"""Inputs and results of the `audit` and `usage` namespaces, and of `apiKeys.failures`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from schemas.base import Environment, EventId, Input, KeyId, Output, PageRequest, Time

Label = Annotated[str, Field(min_length=1, max_length=200)]
Interval = Literal["hour", "day"]
Dimension = Literal["key", "procedure", "outcome"]


class Actor(Output):
    type: Literal["key", "session", "operator", "reporter", "policy"]
    """`reporter` is whoever reported a leaked secret, and `policy` is one of the organization's policies."""
    id: str | None
    """The key's id, or the signed-in member's. Null for an actor that is neither."""
    name: str
    """Its name at the time."""


class FieldChange(Output):
    before: Any
    after: Any


class AuditEvent(Output):
    id: EventId
    at: datetime
    action: str = Field(examples=["key.updated"])
    actor: Actor
    target_id: str = Field(examples=["key_0663f1c2a4b5d07c1e9a52f3b8"])
    """What the event is about, such as a key, a member or the organization."""
    target_name: str
    environment: Environment
    changes: dict[str, FieldChange]
    """The changed fields, by name."""
    ip: str | None
    request_id: str | None
    reason: str | None
    """For `key.refused`: why."""
    count: int
    """For `key.refused`: how many such refusals in that hour. Otherwise 1."""


class AuditFilter(PageRequest):
    action: Label | None = None
    """Only this action, such as `key.revoked`."""
    target_id: Label | None = None
    """Only events about what has this id, such as a key, a member or the organization."""
    actor_id: Label | None = None
    """Only events caused by this key or signed-in member."""
    since: Time | None = None
    """Only events at or after this time."""
    until: Time | None = None
    """Only events before this time."""


class AuditValuesRequest(Input):
    field: Literal["action", "targetId", "actorId"]
    """The filter of `audit.list` whose values to list."""
    search: Label | None = None
    """Only values whose name holds this text, in any case, or that are this text."""
    limit: int = Field(default=20, ge=1, le=200)
    """The most values to return."""


class AuditValue(Output):
    value: str = Field(examples=["key_0663f1c2a4b5d07c1e9a52f3b8"])
    name: str
    """Its name in its latest event. An action is its own name."""


class UsageSummaryRequest(Input):
    interval: Interval = "hour"
    """The length of one bucket."""
    since: Time | None = None
    """Rounded down to a bucket, unless it is on a quarter hour.

    By default 24 hours or 30 days before `until`.
    """
    until: Time | None = None
    """Buckets that start before this time count. Now by default."""
    key_id: KeyId | None = None
    """Only this key's calls."""
    procedure: Label | None = None
    """Only calls of this procedure."""


class UsageRequest(UsageSummaryRequest):
    group_by: list[Dimension] = Field(default=["key", "procedure", "outcome"], max_length=3)
    """What to keep apart within a bucket. The rest is summed, and null in the result."""


class TopKeysRequest(Input):
    since: Time | None = None
    """Rounded down to an hour. By default 24 hours before `until`."""
    until: Time | None = None
    """Hours that start before this time count. Now by default."""
    procedure: Label | None = None
    """Only calls of this procedure."""
    by: Literal["calls", "errors"] = "calls"
    """What to rank by. `errors` is refused and failed calls together, and leaves out keys with none."""
    limit: int = Field(default=10, ge=1, le=100)
    """The most keys to return."""


class UsageBucket(Output):
    start: datetime
    key_id: KeyId | None
    procedure: str | None = Field(examples=["auth.whoami"])
    outcome: str | None = Field(examples=["OK"])
    """`OK`, or the error's reason."""
    count: int
    refused: int
    """How many of `count` were turned away before they ran."""
    failed: int
    """How many of `count` ran, and ended in an error."""
    units: int
    """What is billed for them, and for the work of jobs and signed-in members, which has no key."""
    prompt_tokens: int
    """What the language model read for chat answers, by its provider's count."""
    completion_tokens: int
    """What it wrote."""


class Usage(Output):
    interval: Interval
    since: datetime
    until: datetime
    total: int
    refused: int
    failed: int
    units: int
    prompt_tokens: int
    completion_tokens: int
    items: list[UsageBucket]
    """Oldest first. Buckets with no calls are left out."""


class CallCounts(Output):
    count: int
    refused: int
    """How many of `count` were turned away before they ran."""
    failed: int
    """How many of `count` ran, and ended in an error."""
    units: int
    """What is billed for them, and for the work of jobs and signed-in members, which has no key."""
    prompt_tokens: int
    """What the language model read for chat answers, by its provider's count."""
    completion_tokens: int
    """What it wrote."""


class BucketCounts(CallCounts):
    start: datetime


class ProcedureCounts(CallCounts):
    procedure: str = Field(examples=["auth.whoami"])


class OutcomeCounts(CallCounts):
    outcome: str = Field(examples=["OK"])
    """`OK`, or the error's reason."""


class KeyCounts(CallCounts):
    key_id: KeyId
    name: str | None
    """The key's name now. Null for a caller who may not read the key."""
    environment: Environment


class UsageSummary(CallCounts):
    interval: Interval
    since: datetime
    until: datetime
    retention_days: int
    """How long this server keeps counts. Older calls are in none of the sums."""
    buckets: list[BucketCounts]
    """Oldest first. Buckets with no calls are left out."""
    procedures: list[ProcedureCounts]
    """The most called first."""
    outcomes: list[OutcomeCounts]
    """The most common first."""


class TopKeys(Output):
    since: datetime
    until: datetime
    key_count: int
    """How many keys there are to rank, of which `items` has the first."""
    items: list[KeyCounts]


class FailedCall(Output):
    at: datetime
    procedure: str = Field(examples=["auth.whoami"])
    reason: str = Field(examples=["RATE_LIMIT_EXCEEDED"])
    """The true reason, also where `revealAuthReasons` hid it from the client."""
    refused: bool
    """Whether it was turned away before it ran."""
    ip: str | None
    request_id: str
    """The reply's `X-Request-ID`, which the server's log has too."""
