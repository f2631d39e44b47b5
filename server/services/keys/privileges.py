"""The privilege check: a caller cannot make, change or take over a key that is wider than itself."""

from collections.abc import Collection, Sequence
from datetime import datetime

from schemas.errors import ApiError
from schemas.scopes import ROLE_RANK
from server.auth.addresses import covers, parse_networks
from server.auth.caller import Caller
from server.auth.key_ends import expiry_of
from server.auth.limits import windows_of
from server.auth.records import KeyRecord
from server.ratelimit.windows import Window


class PrivilegeExceeded(ApiError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__("CEILING_EXCEEDED", message, field=field)


def bounding_expiry(caller: Caller, key: KeyRecord) -> datetime | None:
    """Return the expiry of `key` that the privilege check compares.

    Below admin, the longest lifetime counts, so that a key cannot escape it by making its own successor. An
    admin key can, or an organization that works without the dashboard would be locked out in time.
    """
    return key.expires_at if caller.role == "admin" else expiry_of(key, caller.organization)


def require_within(caller: Caller, key: KeyRecord) -> None:
    """Refuse if `key` could do anything that the caller cannot."""
    own_expiry = bounding_expiry(caller, caller.key) if caller.key else None
    expiry = bounding_expiry(caller, key)
    missing = [scope for scope in key.scopes if not caller.holds(scope)]
    if ROLE_RANK[key.role] > ROLE_RANK[caller.role]:
        field, how = "role", f"has a role above the caller's, which is {caller.role}"
    elif missing:
        field, how = "scopes", f"has scopes that the caller does not hold: {', '.join(missing[:5])}"
    elif caller.environment == "test" and key.environment == "live":
        field, how = "environment", "is live, and the caller is a test key"
    elif caller.persona_id and key.persona_id != caller.persona_id:
        field, how = "personaId", "is not bound to the caller's persona"
    elif own_expiry and (expiry is None or expiry > own_expiry):
        field, how = "expiresAt", "outlives the caller"
    elif caller.networks and not (
        key.allowed_ips and covers(caller.networks, parse_networks(key.allowed_ips))
    ):
        field, how = "allowedIps", "works from addresses that the caller does not"
    elif caller.role != "admin" and key.owner_id != caller.owner_id:
        field, how = "ownerId", "has another owner than the caller, which takes an admin"
    else:
        return
    raise PrivilegeExceeded(field, f"The key {how}. Narrow `{field}`, or call with a wider key.")


def require_no_looser(caller: Caller, key: KeyRecord) -> None:
    """Refuse windows or a quota looser than the caller's own, unless it is an admin."""
    if caller.role == "admin":
        return
    windows = windows_of(key)
    if not as_tight(windows, caller.windows):
        raise PrivilegeExceeded(
            "rateLimitMax", "Only an admin may set windows or a quota looser than its own. Ask for less."
        )
    # A window of another length or strategy starts from zero, so swapping one would be a refill.
    if key.id == caller.key_id and {own.name for own in caller.windows} - {new.name for new in windows}:
        raise PrivilegeExceeded(
            "rateLimitTimeWindow",
            "Only an admin may replace a window of its own key. Lower its max, or add an extra window.",
        )


def as_tight(windows: Sequence[Window], bounds: Collection[Window]) -> bool:
    """Whether each of `bounds` has a window that allows no larger burst and no higher rate."""
    return all(
        any(
            (window.applies_to is None or f"{bound.applies_to}.".startswith(f"{window.applies_to}."))
            and window.amount <= bound.amount
            and window.amount * bound.multiples <= bound.amount * window.multiples
            for window in windows
        )
        for bound in bounds
    )
