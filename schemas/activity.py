"""Inputs and results of the `audit` and `usage` namespaces."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from schemas.base import Environment, EventId, Input, KeyId, Output, PageRequest, Time

Label = Annotated[str, Field(min_length=1, max_length=200)]
Interval = Literal["hour", "day"]
Dimension = Literal["key", "procedure", "outcome"]


class Actor(Output):
    type: Literal["key", "session", "operator"]
    id: str | None
    """The key's id, or the signed-in member's. Null for the operator's command line."""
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
    """The key, member, persona or organization that the event is about."""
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
    """Only events about this key, member, persona or organization."""
    actor_id: Label | None = None
    """Only events caused by this key or signed-in member."""
    since: Time | None = None
    """Only events at or after this time."""
    until: Time | None = None
    """Only events before this time."""


class UsageRequest(Input):
    interval: Interval = "hour"
    """The length of one bucket."""
    since: Time | None = None
    """Rounded down to a bucket. By default 24 hours or 30 days before `until`."""
    until: Time | None = None
    """Buckets that start before this time count. Now by default."""
    key_id: KeyId | None = None
    """Only this key's calls."""
    procedure: Label | None = None
    """Only calls of this procedure."""
    group_by: list[Dimension] = Field(default=["key", "procedure", "outcome"], max_length=3)
    """What to keep apart within a bucket. The rest is summed, and null in the result."""


class UsageBucket(Output):
    start: datetime
    key_id: KeyId | None
    procedure: str | None = Field(examples=["auth.whoami"])
    outcome: str | None = Field(examples=["OK"])
    """`OK`, or the error's reason."""
    count: int
    refused: int
    """How many of `count` were turned away before they ran."""


class Usage(Output):
    interval: Interval
    since: datetime
    until: datetime
    total: int
    refused: int
    items: list[UsageBucket]
    """Oldest first. Buckets with no calls are left out."""
