"""When `keys rotate --if-due` rotates."""

from datetime import UTC, datetime, timedelta

from tenantrpc.cli.common.failures import Failure
from tenantrpc.cli.common.remote import tell
from tenantrpc.cli.keys.table import Key

_AHEAD = timedelta(days=14)


def _time(key: Key, field: str) -> datetime | None:
    return datetime.fromisoformat(key[field]) if key[field] else None


def is_due(key: Key) -> bool:
    """Whether `rotateBy` is under 14 days away. Warns of an expiry, which no rotation puts off."""
    now = datetime.now(UTC)
    rotate_by, rotated_at, expires_at = (_time(key, name) for name in ("rotateBy", "rotatedAt", "expiresAt"))
    if expires_at and expires_at - now < _AHEAD:
        tell(f"Warning: {key['id']} expires at {key['expiresAt']}. Extend it, or create another key.")
    if rotate_by is None or (expires_at and expires_at <= rotate_by):
        return False
    # Under a short policy every secret has under 14 days, and each run would rotate again.
    return rotate_by - now < (min(_AHEAD, (rotate_by - rotated_at) / 2) if rotated_at else _AHEAD)


def require_usable(key: Key) -> None:
    """Refuse a key whose new secret would not work."""
    expires_at = _time(key, "expiresAt")
    is_only_overdue = (
        key["state"] == "expired" and key["enabled"] and not (expires_at and expires_at <= datetime.now(UTC))
    )
    if key["state"] not in ("active", "rotating") and not is_only_overdue:
        raise Failure(f"{key['id']} is {key['state']}, so a new secret would not work. Ask an admin.")
