"""Each key's latest failed calls, kept so that an admin can find one by its request id.

They are kept apart by reason. A flood of one reason then hides no other, and neither can a stranger who
knows a key's start, since a wrong secret is always refused as AUTH_INVALID_KEY.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from server.store.database import Database, Document
from server.store.ids import now
from server.store.indexes.registry import declare_index

FAILURES = "key_failures"
KEPT_FOR_EACH_REASON = 10

declare_index(FAILURES, "organization_id", "key_id")
declare_index(FAILURES, "calls.at")


class Failure(NamedTuple):
    """All that is kept of a failed call, beside its reason."""

    at: float
    procedure: str
    ip: str | None
    request_id: str

    def to_document(self) -> Document:
        # An IPv6 zone is free text, and says nothing outside the host that named it.
        ip = self.ip and self.ip.partition("%")[0]
        return self._asdict() | {"at": datetime.fromtimestamp(self.at, UTC), "ip": ip}


async def expire_failures(database: Database, days: int) -> None:
    """Delete the failed calls that are `days` old. A TTL index would take a whole list with its oldest."""
    cutoff = now() - timedelta(days=days)
    has_old = {"calls.at": {"$lt": cutoff}}
    has_no_new = {"calls": {"$not": {"$elemMatch": {"at": {"$gte": cutoff}}}}}
    await database[FAILURES].delete_many(has_old | has_no_new)
    await database[FAILURES].update_many(has_old, {"$pull": {"calls": {"at": {"$lt": cutoff}}}})
