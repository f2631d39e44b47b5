"""The stored form of an audit event."""

from typing import Any

from server.store.database import Document
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index

AUDIT = "audit"

# An event's id starts with its time, so these indexes also serve `since` and `until`.
declare_index(AUDIT, "organization_id", "_id")
declare_index(AUDIT, "organization_id", "action", "_id")
declare_index(AUDIT, "organization_id", "target_id", "_id")
declare_index(AUDIT, "organization_id", "actor.id", "_id")
declare_index(AUDIT, "aggregate", unique=True, sparse=True)


def audit_event(action: str, **fields: Any) -> Document:
    return {"_id": new_id("evt"), "at": now(), "action": action, **fields}
