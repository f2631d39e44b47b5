"""Limits that several keys share: a member's, and those of an organization's plan."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from schemas.base import Input, Output, absent
from schemas.key_settings import MAX_CALLS, ExtraWindow, Quota, Scopes
from schemas.keys import KeyQuota, KeyWindow, WindowState
from schemas.scopes import Scope, is_app_scope

PlanId = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$", examples=["free"])]
Cap = Annotated[int, Field(ge=1, le=10_000_000, examples=[10])]
OverageRule = Literal["refuse", "bill", "credits"]
ByteCount = Annotated[int, Field(ge=1, le=10**15, examples=[1_000_000_000])]


def _only_own(scopes: list[str]) -> list[str]:
    if built_in := [scope for scope in scopes if not is_app_scope(scope)]:
        raise ValueError(f"A plan lists only your own scopes, and {built_in[0]} is built in. Leave it out")
    return scopes


class SharedLimitsInput(Input):
    """Limits that all of a member's keys and sessions share."""

    windows: Annotated[list[ExtraWindow], Field(max_length=10)] | None = absent()
    """Fixed windows. A call must fit all that apply to it."""
    quota: Quota | None = absent()
    """A daily, monthly or lifetime allowance."""


class PlanQuotaInput(Quota):
    """An allowance for each UTC day, for each of the organization's months, or for its lifetime."""

    overage: OverageRule = "refuse"
    """What becomes of calls past it: they are refused, pass as overage to `bill`, or spend `credits`."""


class PlanLimitsInput(SharedLimitsInput):
    """What a whole organization may use. A field that is null, or absent from a plan, sets no limit."""

    quota: PlanQuotaInput | None = absent()
    """A daily, monthly or lifetime allowance."""
    prepaid: bool | None = absent()
    """Whether calls spend the organization's credits, and are refused without them."""
    max_keys: Cap | None = absent()
    """The most keys that are not revoked or expired."""
    max_members: Cap | None = absent()
    """The most members, active or not."""
    max_concurrent_calls: Cap | None = absent()
    """The most calls that run at once, in each server process."""
    monthly_message_limit: Annotated[int, Field(ge=0, le=MAX_CALLS)] | None = absent()
    """The most chat messages in a UTC month, live and test together."""
    scopes: Annotated[Scopes, AfterValidator(_only_own)] | None = absent()
    """Which of your own scopes may be used. Null is all of them."""
    max_stored_bytes: ByteCount | None = absent()
    """The most that it may store, live and test together. At the cap, calls that store more are refused."""


class SharedLimits(Output):
    windows: list[KeyWindow] = Field(default_factory=list)
    quota: KeyQuota | None = None


class PlanQuota(KeyQuota):
    overage: OverageRule = "refuse"
    """What becomes of calls past it: they are refused, pass as overage to `bill`, or spend `credits`."""


class PlanLimits(SharedLimits):
    """What a whole organization may use. Null is no limit."""

    quota: PlanQuota | None = None
    prepaid: bool = False
    max_keys: Cap | None = None
    max_members: Cap | None = None
    max_concurrent_calls: Cap | None = None
    monthly_message_limit: int | None = None
    scopes: list[Scope] | None = None
    max_stored_bytes: ByteCount | None = None

    @property
    def spends_credits(self) -> bool:
        return self.prepaid or (self.quota is not None and self.quota.overage == "credits")


class OrganizationAllowance(Output):
    plan: PlanId | None
    limits: PlanLimits
    """The plan's limits, with what the operator has changed for this organization."""
    windows: list[WindowState]
    """What is left in the plan's windows and quota, the tightest first."""
    credits: int | None
    """The balance, below zero if it is overdrawn. Null unless the plan spends credits."""
    key_count: int | None
    """The keys that count against `limits.maxKeys`. Null if there is no such limit."""
    member_count: int | None
    """The members that count against `limits.maxMembers`. Null if there is no such limit."""
    message_count: int | None
    """This month's messages against `limits.monthlyMessageLimit`. Null if there is no such limit."""
    owner_windows: list[WindowState]
    """What is left in the limits of the member behind the call, the tightest first."""
    stored_bytes: int
    """What the organization stored when it was last measured, against `limits.maxStoredBytes`."""
    keys_left: int | None
    """How many more keys fit under the plan and the organization's own `maxKeys`. Null as `keyCount` is."""
    messages_left: int | None
    """The same for messages, in the caller's environment. Null as `messageCount` is."""
