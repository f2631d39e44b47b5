"""An organization's key policies, and the preview of a change to them."""

from datetime import datetime
from typing import Literal

from schemas.base import Input, Output, absent
from schemas.keys import ApiKey, Cursor, Days, PageSize

PolicyEffect = Literal["expires", "rotationDue", "disabled"]


class KeyPolicies(Input):
    max_key_lifetime_days: Days | None = absent()
    """No key lives longer than this after its creation. Null is off. Existing keys get 7 days at least."""
    max_secret_age_days: Days | None = absent()
    """A secret ends at this age, its key's `rotateBy`. Null is off. Existing secrets get 7 days at least."""
    disable_unused_after_days: Days | None = absent()
    """A key is disabled after this long without a call. Null is off. Existing keys get 7 days at least."""


class PolicyPreviewRequest(KeyPolicies):
    cursor: Cursor | None = None
    """The `nextCursor` of the page before."""
    limit: PageSize = 50
    """The most keys to return."""


class PolicyEnd(Output):
    ends_at: datetime
    effect: PolicyEffect


class AffectedKey(Output):
    key: ApiKey
    """The key as it is now."""
    ends_at: datetime
    """When it would stop working, if nobody acts."""
    effect: PolicyEffect
    """How: it `expires` for good, its secret ends unless it is rotated, or it is `disabled` unless used."""
    later_ends: list[PolicyEnd]
    """What the policies would still do if that end was avoided, in order."""
    grace_ends_at: datetime | None
    """When its old secret would end, if the policies cut a rotation's grace period short."""


class PolicyPreview(Output):
    items: list[AffectedKey]
    """The working keys that the policies would stop early, or whose grace they would cut. Soonest first."""
    next_cursor: str | None
    """Pass it as `cursor` to get the next page. Null on the last one."""
    total: int
    """How many such keys there are, on all pages."""
    ending_soon: int
    """How many of them would stop within 14 days."""
    last_admin_key_ends_at: datetime | None
    """When the last live admin key would stop. Null if one never would, or if there is none."""
    expiring: int
    """How many the longest lifetime would end for good, whether or not that is their first end."""
    graces_cut_short: int
    """How many have a `graceEndsAt`."""
