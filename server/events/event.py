"""An event, and the body in which a webhook gets it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import orjson
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError, to_json

from schemas.errors import RefusedValue
from schemas.event_types import EVENT_TYPE_PATTERN, LONGEST_EVENT_TYPE, RESERVED_EVENT_TYPES
from server.auth.records import OPERATOR_ID
from server.events.endpoints import WebhookRecord
from server.json_text import dumps
from server.store.database import Document
from server.store.ids import new_id, now

LARGEST_PAYLOAD = 64 * 1024
_FAULTS_OF_VALUES = ("utf-8", "depth exceeded")


@dataclass(slots=True)
class Event:
    type: str
    organization_id: str
    data: Any
    id: str = field(default_factory=lambda: new_id("evt"))
    at: datetime = field(default_factory=now)
    target_id: str | None = None
    operator_only: bool = False
    is_test: bool = False
    """Whether it is an app's own event that a test key caused."""
    scope: str | None = None
    """The scope that guards it, if the app declares one."""

    def is_for(self, endpoint: WebhookRecord) -> bool:
        return (
            endpoint.wants(self.type)
            and endpoint.may_get(self.scope)
            and endpoint.id != self.target_id
            and (endpoint.organization_id == OPERATOR_ID or not self.operator_only)
            and (endpoint.include_test_events or not self.is_test)
        )

    def body(self) -> str:
        about = None if self.organization_id == OPERATOR_ID else self.organization_id
        body = {"type": self.type, "timestamp": self.at, "organizationId": about, "data": self.data}
        return dumps(body | {"environment": "test"} if self.is_test else body).decode()


def from_audit(organization_id: str, stored: Document) -> Event:
    """The event for an audit event. Its data is that event as `audit.list` gives it."""
    data = {
        "id": stored["_id"],
        "at": stored["at"],
        "action": stored["action"],
        "actor": stored["actor"],
        "targetId": stored["target_id"],
        "targetName": stored["target_name"],
        "environment": stored["environment"],
        "changes": orjson.Fragment(stored.get("changes", "{}")),
        "ip": stored.get("ip"),
        "requestId": stored.get("request_id"),
        "reason": stored.get("reason"),
        "count": 1,
    }
    # It is in the operator's log, since the organization's own is gone.
    about = stored["target_id"] if stored["action"] == "organization.deleted" else organization_id
    return Event(
        stored["action"],
        about,
        data,
        id=stored["_id"],
        at=stored["at"],
        target_id=stored["target_id"],
        operator_only=stored.get("operator_only", False),
    )


def from_app(organization_id: str, environment: str, name: object, payload: object) -> Event:
    """The event for `ctx.emit`. It is checked even if nobody listens, so that a fault shows early."""
    if not (
        isinstance(name, str) and len(name) <= LONGEST_EVENT_TYPE and re.fullmatch(EVENT_TYPE_PATTERN, name)
    ):
        fault = RefusedValue if isinstance(name, str) else ValueError
        raise fault("ctx.emit takes an event type such as 'ticket.closed'.")
    if name in RESERVED_EVENT_TYPES:
        raise RefusedValue("That event type is built in. Give ctx.emit another.")
    if not isinstance(payload, BaseModel | Mapping):
        raise TypeError("ctx.emit takes a pydantic model or a dict as its payload.")
    try:
        plain = payload if isinstance(payload, BaseModel) else dict(payload)
        data = to_json(plain, by_alias=True, inf_nan_mode="null")
    except PydanticSerializationError as error:
        # pydantic tells the cause only in its message.
        if any(cause in str(error) for cause in _FAULTS_OF_VALUES):
            raise RefusedValue(
                "The event's payload is nested too deeply, or has text that is not UTF-8."
            ) from None
        raise TypeError(f"The payload of {name} cannot be written as JSON: {error}") from None
    if len(data) > LARGEST_PAYLOAD:
        message = f"The event's payload is over {LARGEST_PAYLOAD // 1024} KiB. Send less at a time."
        raise RefusedValue(message, "BODY_TOO_LARGE")
    return Event(name, organization_id, orjson.Fragment(data), is_test=environment == "test")
