"""Rechecks: stored requests to look at keys' deadlines again, after an edit that may have moved them."""

from collections.abc import Sequence

import orjson

from server.events.endpoints import WebhookRecord
from server.store.database import Document
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index

RECHECKS = "webhook_rechecks"
DEADLINE_RECHECKS = "deadline-rechecks"
"""The recurring job to wake after storing one."""

declare_index(RECHECKS, "organization_id", "_id")

DEADLINE_EVENTS = ("key.expiring", "key.expired", "key.rotationDue")

_OF_ONE_KEY = ("key.created", "key.imported", "key.updated", "key.rotated")
_OF_LISTENERS = ("webhook.created", "webhook.updated")
_MOST_KEYS_NAMED = 20
_POLICIES = {"maxKeyLifetimeDays", "maxSecretAgeDays"}


def wants_deadlines(endpoints: Sequence[WebhookRecord]) -> bool:
    return any(endpoint.wants(name) for endpoint in endpoints for name in DEADLINE_EVENTS)


def recheck_after(audit_events: Sequence[Document]) -> Document | None:
    """The recheck that some audit events call for. Its `key_ids` is None for all of the organization's."""
    key_ids = [event["target_id"] for event in audit_events if event["action"] in _OF_ONE_KEY]
    is_for_all = len(key_ids) > _MOST_KEYS_NAMED or any(
        event["action"] in _OF_LISTENERS
        or (event["action"] == "organization.updated" and _POLICIES & orjson.loads(event["changes"]).keys())
        for event in audit_events
    )
    if not (key_ids or is_for_all):
        return None
    return {"_id": new_id("chk"), "at": now(), "key_ids": None if is_for_all else key_ids}
