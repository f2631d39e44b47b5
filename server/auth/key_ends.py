"""When a key's secret stops working, and what its holder is told.

Policies are applied here, each time, and not written to the keys. So they cover every key from the moment
that the organization's document changes, however the key was made.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

from schemas.errors import ApiError
from server.auth.records import KeyRecord, OrganizationRecord, PolicyStep
from server.store.ids import now

NOTICE = timedelta(days=7)
"""The shortest notice that a new policy gives to a key that already breaks it."""
SOON = timedelta(days=14)

OldSecret = Literal["in grace", "ended"]
"""What has become of a secret that a rotation replaced."""


def earliest(*times: datetime | None) -> datetime | None:
    """The first of some times, where None is never."""
    first = None
    for time in times:
        if time and (first is None or time < first):
            first = time
    return first


def policy_end(steps: Sequence[PolicyStep], began_at: datetime) -> datetime | None:
    """When a policy ends something whose days count from `began_at`. None if the policy is off."""
    first = None
    for step in steps:
        end = began_at + timedelta(days=step["days"])
        if began_at <= step["since"]:
            end = max(end, step["since"] + NOTICE)
        first = min(first or end, end)
    return first


def expiry_of(key: KeyRecord, organization: OrganizationRecord) -> datetime | None:
    """Return the key's `expires_at`, or the end of the policy's longest lifetime if that comes first."""
    if not organization.lifetime_steps:
        return key.expires_at
    return earliest(key.expires_at, policy_end(organization.lifetime_steps, key.created_at))


def has_expired(key: KeyRecord, organization: OrganizationRecord) -> bool:
    return is_past(expiry_of(key, organization))


def is_past(moment: datetime | None) -> bool:
    return moment is not None and moment <= now()


def rotate_by(key: KeyRecord, organization: OrganizationRecord) -> datetime | None:
    """When the key's current secret gets too old."""
    return key.secret_ended_at or policy_end(organization.secret_age_steps, key.rotated_at or key.created_at)


def secret_ends_at(key: KeyRecord, organization: OrganizationRecord, is_previous: bool) -> datetime | None:
    """The time at which this secret of the key ends, for whatever reason. None for never."""
    ends_at = earliest(expiry_of(key, organization), rotate_by(key, organization))
    if not is_previous:
        return ends_at
    too_old_at = policy_end(organization.secret_age_steps, key.previous_issued_at or key.created_at)
    return earliest(ends_at, key.previous_expires_at, too_old_at)


def grace_ends_at(key: KeyRecord, organization: OrganizationRecord) -> datetime | None:
    """When the secret from before a rotation ends. None if there is none, or it has ended."""
    if key.revoked_at or not key.previous_expires_at:
        return None
    ends_at = secret_ends_at(key, organization, True)
    return None if is_past(ends_at) else ends_at


def inactive_error(key: KeyRecord, is_previous: bool, ends_at: datetime | None) -> ApiError | None:
    """Why the secret does not work now, if it does not. `ends_at` is its `secret_ends_at`."""
    if key.revoked_at:
        return ApiError("AUTH_KEY_REVOKED")
    if is_previous and not key.in_grace():
        return ApiError("AUTH_KEY_EXPIRED", "This secret was rotated and its grace is over. Use the new one.")
    if not key.enabled:
        return ApiError("AUTH_KEY_DISABLED")
    if ends_at and ends_at <= now():
        if ends_at == key.expires_at:
            return ApiError("AUTH_KEY_EXPIRED")
        return ApiError(
            "AUTH_KEY_EXPIRED",
            "This secret is older than the organization's key policy allows. Ask an admin for a new one.",
        )
    return None
