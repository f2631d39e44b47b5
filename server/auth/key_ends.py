"""When a key's secret stops working, and what its holder is told."""

from datetime import datetime

from schemas.errors import ApiError
from server.auth.records import KeyRecord, OrganizationRecord
from server.store.ids import now


def secret_ends_at(key: KeyRecord, organization: OrganizationRecord, is_previous: bool) -> datetime | None:
    """The time at which this secret of the key ends, for whatever reason. None for never."""
    return min(filter(None, [key.expires_at, key.previous_expires_at if is_previous else None]), default=None)


def inactive_error(key: KeyRecord, is_previous: bool, ends_at: datetime | None) -> ApiError | None:
    """Why the secret does not work now, if it does not. `ends_at` is its `secret_ends_at`."""
    if key.revoked_at:
        return ApiError("AUTH_KEY_REVOKED")
    if is_previous and not key.in_grace():
        return ApiError("AUTH_KEY_EXPIRED", "This secret was rotated and its grace is over. Use the new one.")
    if not key.enabled:
        return ApiError("AUTH_KEY_DISABLED")
    if ends_at and ends_at <= now():
        return ApiError("AUTH_KEY_EXPIRED")
    return None
