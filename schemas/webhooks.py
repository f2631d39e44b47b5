"""Inputs and results of the `webhooks` namespace."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from schemas.base import EventId, Input, Output, PageRequest, absent
from schemas.event_types import EVENT_TYPE_PATTERN, LONGEST_EVENT_TYPE

DeliveryState = Literal["pending", "succeeded", "failed"]
DisabledReason = Literal["gone", "failing"]

WebhookId = Annotated[str, Field(min_length=1, max_length=128, examples=["whk_0663f1c2a4b5d07c1e9a52f3b8"])]
DeliveryId = Annotated[str, Field(min_length=1, max_length=128, examples=["dlv_0663f1c2a4b5d07c1e9a52f3b8"])]
Url = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=2000),
    Field(examples=["https://hooks.example.com/events"]),
]
EventFilter = Annotated[
    str,
    Field(pattern=rf"^(\*|{EVENT_TYPE_PATTERN}(\.\*)?)$", max_length=LONGEST_EVENT_TYPE, examples=["key.*"]),
]
EventFilters = Annotated[list[EventFilter], Field(min_length=1, max_length=100)]
Description = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)]


class NewWebhook(Input):
    url: Url
    """Where events are posted. A user and password in it are sent as Basic authentication."""
    events: EventFilters | None = None
    """Types such as `key.expiring`, or groups such as `key.*`. Null for every event."""
    description: Description = ""
    """A note on what it is for."""
    include_test_events: bool = False
    """Also send the app's own events that calls with test keys cause."""


class WebhookReference(Input):
    id: WebhookId
    """The endpoint's id."""


class WebhookUpdate(WebhookReference):
    url: Url = absent()
    """Where events are posted, those that are still pending included."""
    events: EventFilters | None = absent()
    """Types such as `key.expiring`, or groups such as `key.*`. Null for every event."""
    enabled: bool = absent()
    """While it is off, new events are not kept for it, and its pending deliveries fail."""
    description: Description = absent()
    """A note on what it is for."""
    include_test_events: bool = absent()
    """Also send the app's own events that calls with test keys cause."""


class SecretRotation(WebhookReference):
    grace_seconds: int = Field(default=86_400, ge=0, le=7 * 86_400)
    """For how long events are signed with the old secret too."""


class Webhook(Output):
    id: WebhookId
    url: str = Field(examples=["https://hooks.example.com/events"])
    """With `***` in place of a user and password."""
    events: list[str] | None
    """Null for every event."""
    description: str
    include_test_events: bool
    enabled: bool
    disabled_reason: DisabledReason | None
    """Why the server disabled it: it answered 410 (`gone`), or took nothing for three days (`failing`)."""
    previous_secret_expires_at: datetime | None
    """Until then, events are signed with the secret from before the last rotation too."""
    created_at: datetime


class IssuedWebhook(Webhook):
    secret: str = Field(examples=["whsec_…"])
    """What its events are signed with. It is in this result and nowhere else."""


class Attempt(Output):
    at: datetime
    status: int | None
    """The HTTP status of the reply. Null if there was none."""
    error: str | None
    """What went wrong. Null for a success."""
    duration_ms: int


class ListedWebhook(Webhook):
    pending: int
    """How many of its deliveries are still to be made."""
    failed: int
    """How many in its log were given up."""
    dropped: int
    """How many events were ever dropped unsent, because too many were pending."""
    last_attempt: Attempt | None


class DeliveryFilter(PageRequest):
    id: WebhookId
    """The endpoint's id."""
    state: DeliveryState | None = None
    """Only deliveries in this state."""


class Delivery(Output):
    id: DeliveryId
    webhook_id: WebhookId
    event_id: EventId
    """The `webhook-id` header, the same on each attempt."""
    type: str = Field(examples=["key.expiring"])
    state: DeliveryState
    body: dict[str, Any]
    """What is posted."""
    attempts: list[Attempt]
    """The last 20, oldest first."""
    next_attempt_at: datetime | None
    created_at: datetime


class Redelivery(WebhookReference):
    delivery_id: DeliveryId | None = None
    """The delivery to make again, in whatever state. Null for all that have failed."""
    include_pending: bool = False
    """With no `deliveryId`, also make the pending ones now, rather than at their next retry."""


class Redelivered(Output):
    queued: int
    """How many deliveries will be made again."""


class EventType(Output):
    type: str = Field(examples=["key.expiring"])
    description: str
    scope: str | None = None
    """What it takes to subscribe to it, if it is an event that the app guards."""
