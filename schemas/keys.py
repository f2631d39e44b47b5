"""Inputs and results of the `auth` and `apiKeys` namespaces."""

import ipaddress
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from schemas.base import (
    Environment,
    Input,
    KeyId,
    MemberId,
    Name,
    OrganizationId,
    Output,
    PersonaId,
    Role,
    Time,
    absent,
)
from schemas.key_settings import (
    MAX_CALLS,
    CallCount,
    ChangeableSettings,
    KeySettings,
    Milliseconds,
    NetworkText,
    Period,
    Scopes,
    Strategy,
    Target,
)
from schemas.scopes import Scope

KeyState = Literal["active", "rotating", "disabled", "expired", "revoked", "blocked"]
KeySort = Literal["createdAt", "name", "expiresAt", "lastUsedAt"]
Days = Annotated[int, Field(ge=1, le=3650, examples=[90])]
Cursor = Annotated[str, Field(max_length=4096)]
PageSize = Annotated[int, Field(ge=1, le=200)]
SearchText = Annotated[str, Field(min_length=1, max_length=200)]

_EXAMPLE_START = "trk_member_live_4fQ9zLx2"


class Identity(Output):
    organization_id: OrganizationId
    key_id: KeyId | None
    """Null for a dashboard session."""
    owner_id: MemberId | None
    """Null for the organization's own key."""
    role: Role
    """The role in force: the key's, or its owner's if that is lower."""
    scopes: list[Scope]
    environment: Environment
    subject: str | None = Field(None, exclude_if=lambda subject: subject is None)
    """Who a token was made for. Absent for any other caller."""


class _Named(Input):
    name: Name
    """A label for people."""


class KeyReference(Input):
    id: KeyId
    """The key's id."""


# pydantic lists the last base's fields first, which makes `name` and `id` the first positional params.
class NewKey(KeySettings, _Named):
    pass


class _KeyState(KeyReference):
    name: Name = absent()
    """A label for people."""
    enabled: bool = absent()
    """A disabled key is refused until it is enabled again."""


class KeyUpdate(ChangeableSettings, _KeyState):
    pass


class KeyListRequest(Input):
    include_revoked: bool = False
    """Whether to list revoked keys too."""
    limit: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """The most keys to return. All of them by default."""
    after: KeyId | None = None
    """Start after the key with this id."""
    newest_first: bool = False
    """Whether to list the newest key first."""
    search: SearchText | None = None
    """Only keys whose name, id, `start` or old secret's start holds this text, in any case."""
    state: KeyState | None = None
    """Only keys in this state. `rotating` keys are the `active` ones that are in a grace period."""
    environment: Environment | None = None
    """Only live keys, or only test keys."""
    owner_id: MemberId | None = None
    """Only this member's keys, even after their removal. `none` gives those with no owner."""


class KeySearch(Input):
    search: SearchText | None = None
    """Only keys whose name, id, `start` or old secret's start holds this text, in any case.

    A whole `start` finds its key even if that is revoked. So does, for an imported key, `sha256:` and the
    first 16 hexadecimal digits of its SHA-256. Never send more of a secret than that.
    """
    state: KeyState | None = None
    """Only keys in this state. `active` takes in the `rotating` ones."""
    environment: Environment | None = None
    """Only live keys, or only test keys."""
    owner_id: MemberId | None = None
    """Only this member's keys, even after their removal. `none` gives those with no owner."""
    expiring_soon: bool = False
    """Only keys that work now, and whose `expiresAt`, `rotateBy` or `disableAt` is within 14 days."""
    unused_for_days: Days | None = None
    """Only keys that are at least this many days old, and have made no call in that time."""
    include_revoked: bool = False
    """Whether to list revoked keys too."""
    sort: KeySort = "createdAt"
    """`expiresAt` goes by the first of that, `rotateBy` and `disableAt`, with never last.

    `lastUsedAt` has never first.
    """
    descending: bool = False
    """Whether to reverse the order."""
    cursor: Cursor | None = None
    """The `nextCursor` of the page before, which had the same order."""
    limit: PageSize = 50
    """The most keys to return."""
    starts: Annotated[list[SearchText], Field(min_length=1, max_length=20)] | None = None
    """Only keys whose `start`, or an old secret's, holds one of these, in this case. Names do not count.

    Each may also be `sha256:` and the start of a hash, as in `search`.
    """


class KeyWindow(Output):
    max: CallCount
    time_window: Milliseconds
    applies_to: Target | None


class KeyQuota(Output):
    max: CallCount
    period: Period
    applies_to: Target | None


class ApiKey(Output):
    """A key, without its secret."""

    id: KeyId
    name: Name
    start: str = Field(examples=[_EXAMPLE_START])
    """The key up to the end of its lookup part: enough to recognize it, not to use it."""
    role: Role
    environment: Environment
    scopes: list[Scope]
    owner_id: MemberId | None
    persona_id: PersonaId | None
    enabled: bool
    rate_limit_enabled: bool
    rate_limit_max: CallCount
    rate_limit_time_window: Milliseconds
    rate_limit_strategy: Strategy
    extra_windows: list[KeyWindow]
    quota: KeyQuota | None
    allowed_ips: list[NetworkText]
    metadata: dict[str, Any]
    expires_at: datetime | None
    """The key's own expiry, or the end of the organization's `maxKeyLifetimeDays` if that is sooner."""
    revoked_at: datetime | None
    previous_expires_at: datetime | None
    """When the secret from before a rotation stops working. Null outside a grace period."""
    previous_last_used_at: datetime | None
    """When that old secret last made a call since the rotation, even one that was refused."""
    last_used_at: datetime | None
    total_requests: int
    """Calls that passed the key's limits."""
    created_at: datetime
    state: KeyState
    """The first that holds of `revoked`, `expired`, `disabled`, `blocked`, `rotating` and `active`.

    A key is `expired` past `expiresAt` or `rotateBy`, and `blocked` while its owner is deactivated,
    anonymous or removed. Only `active` and `rotating` keys work.
    """
    owner_name: Name | None
    """Null for a key with no owner, and for one whose owner was removed."""
    previous_start: str | None = Field(examples=[_EXAMPLE_START])
    """The `start` of the old secret in a grace period. An unknown beginning reads `…`."""
    rotated_at: datetime | None
    """When the key was last rotated."""
    rotate_by: datetime | None
    """When the secret ends unless the key is rotated, by the organization's `maxSecretAgeDays`."""
    disable_at: datetime | None
    """When the key is disabled unless it is used, by the organization's `disableUnusedAfterDays`."""
    ended_secret_sent_at: datetime | None
    """When a call was last refused for a secret that a rotation replaced, and whose grace is over."""


class KeyPage(Output):
    items: list[ApiKey]
    next_cursor: str | None
    """Pass it as `cursor` to get the next page. Null on the last one."""
    total: int
    """How many keys match, on all pages."""


class KeyReferences(Input):
    ids: list[KeyId] = Field(min_length=1, max_length=200)
    """The keys' ids."""


class ChangedKeys(Output):
    ids: list[KeyId]
    """The keys that this call changed. The others needed no change."""


class IssuedKey(ApiKey):
    """A key with its secret, which is shown this once."""

    key: str = Field(examples=[_EXAMPLE_START + "…"])
    """The whole key. Store it now: the server keeps only a hash."""


class Revoked(Output):
    revoked: Literal[True] = True


class Rotation(KeyReference):
    grace_period_seconds: int = Field(default=86_400, ge=0, le=30 * 86_400)
    """How long the old secret keeps working, up to 30 days. It never outlasts the key or `rotateBy`."""
    idempotency_key: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Repeat a call whose reply was lost with the same value: only the undelivered secret is replaced."""
    expires_at: Time | None = absent()
    """A new expiry for the key; null is never. Left out, the expiry stays, and an expired key stays so."""
    if_start: Annotated[str, Field(max_length=200, examples=[_EXAMPLE_START])] | None = None
    """Refuse unless this is the key's `start`, so that a late call cannot undo a newer rotation."""
    repeat_only: bool = False
    """Refuse unless `idempotencyKey` makes this a repeat, so that the old secret is sure to keep working."""


class RotationEnd(KeyReference):
    grace_period_seconds: int = Field(default=0, ge=0, le=30 * 86_400)
    """How much longer the old secret keeps working, at most. A grace period is never lengthened."""
    if_start: Annotated[str, Field(max_length=200, examples=[_EXAMPLE_START])] | None = None
    """Refuse unless this is the key's `start`, so that a late call cannot end a newer rotation's grace."""


class LeakReport(Input):
    key: str = Field(examples=[_EXAMPLE_START + "…"])
    """The whole secret that was found."""


class LeakReported(Output):
    """Empty, whatever the text was."""


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text.strip()))
    except ValueError:
        raise ValueError("Give one IPv4 or IPv6 address, such as 203.0.113.7") from None


class VerifyRequest(Input):
    key: str = Field(max_length=4096, examples=[_EXAMPLE_START + "…"])
    """The key that your service was given."""
    scopes: Scopes = Field(default=[])
    """Scopes that the key must hold."""
    cost: int = Field(default=1, ge=0, le=MAX_CALLS)
    """How many calls to spend from the key's limits. 0 spends nothing."""
    ip: Annotated[str, Field(max_length=64), AfterValidator(_address)] | None = None
    """The address that the key came from. A key with `allowedIps` is refused without it."""


class Verification(Output):
    valid: bool
    reason: str | None = None
    """Why not, as a reason from the error table."""
    key_id: KeyId | None = None
    owner_id: MemberId | None = None
    persona_id: PersonaId | None = None
    role: Role | None = None
    environment: Environment | None = None
    scopes: list[Scope] | None = None
    metadata: dict[str, Any] | None = None
    remaining: int | None = None
    """What is left in the tightest limit of the key, its owner or the plan. Null if there is none."""
    retry_after_seconds: int | None = None
    """How long to wait, when a limit refused the key."""
    limited_by: Literal["key", "owner", "organization", "token"] | None = None
    """Whose limit that was."""
    subject: str | None = None
    """For a token: who it was made for."""


class AllowanceRequest(Input):
    ids: list[KeyId] = Field(min_length=1, max_length=200)
    """The keys to look at."""


class WindowState(Output):
    kind: Literal["window", "quota"]
    applies_to: Target | None
    limit: CallCount
    remaining: int
    window_seconds: int
    """0 for a lifetime quota."""
    reset_at: datetime
    """In the year 9999 for a lifetime quota."""


class SharedWindowState(WindowState):
    limited_by: Literal["owner", "organization"]


class KeyAllowance(Output):
    key_id: KeyId
    windows: list[WindowState]
    """Every window and quota of the key, the tightest first."""
    shared_windows: list[SharedWindowState]
    """Those of its owner and of the plan that can refuse it, the tightest first. One with overage cannot."""
    credits: int | None
    """The organization's credits, if calls are paid from them now, and not from a quota."""
