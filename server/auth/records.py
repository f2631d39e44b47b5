"""Organizations, plans, members and keys as they are stored."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self, TypedDict

from schemas.base import Environment, Role
from schemas.key_settings import Period, Strategy
from schemas.limits import PlanLimits
from server.store.database import Document
from server.store.ids import now
from server.store.indexes.registry import declare_index

ORGANIZATIONS = "organizations"
MEMBERS = "members"
KEYS = "keys"
PERSONAS = "personas"
PLANS = "plans"

# The operator's own keys and audit events have this in place of an organization's id.
OPERATOR_ID = "operator"

declare_index(MEMBERS, "organization_id", "_id")
declare_index(
    MEMBERS, "email", "organization_id", unique=True, partialFilterExpression={"email": {"$gt": ""}}
)
declare_index(KEYS, "lookups", unique=True)
declare_index(KEYS, "dropped_lookup", partialFilterExpression={"dropped_lookup": {"$gt": ""}})
declare_index(KEYS, "organization_id", "_id")
declare_index(KEYS, "organization_id", "owner_id", "_id")
declare_index(KEYS, "organization_id", "persona_id")


@dataclass(slots=True, kw_only=True)
class Record:
    id: str
    created_at: datetime = field(default_factory=now)

    @classmethod
    def from_document(cls, document: Document) -> Self:
        known = cls.__dataclass_fields__
        return cls(id=document["_id"], **{name: value for name, value in document.items() if name in known})

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def to_document(self) -> Document:
        document = self.fields()
        document["_id"] = document.pop("id")
        return document


class PolicyStep(TypedDict):
    """A key policy's value, and when it became that tight."""

    days: int
    since: datetime


class HeldPlan(TypedDict):
    """A plan, or none, and when the organization moved to it."""

    plan: str | None
    since: datetime


@dataclass(slots=True, kw_only=True)
class OrganizationRecord(Record):
    name: str
    key_prefix: str = "trk"
    max_keys_per_owner: int = 5
    max_keys_per_persona: int = 5
    max_keys: int = 10_000
    keys_may_manage_keys: bool = True
    require_organization_header: bool = True
    reveal_auth_reasons: bool = True
    monthly_message_limit: int | None = None
    require_second_factor: bool = False
    max_key_lifetime_days: int | None = None
    max_secret_age_days: int | None = None
    disable_unused_after_days: int | None = None
    # How those three policies are enforced. A looser value stays in force while a tighter one gives notice.
    lifetime_steps: list[PolicyStep] = field(default_factory=list)
    secret_age_steps: list[PolicyStep] = field(default_factory=list)
    unused_steps: list[PolicyStep] = field(default_factory=list)
    suspended: bool = False
    has_imported_keys: bool = False
    # Once the operator has issued a portal link, a member's email is a way into the dashboard.
    uses_portal: bool = False
    # It includes revoked keys. While it is under `max_keys`, the live ones need not be counted.
    keys_ever_made: int = 0
    # The audit events that unmetered calls added on the UTC day that starts at `audit_day`.
    audit_bytes: int = 0
    audit_day: datetime | None = None
    # The operator's fields. No procedure of a tenant's writes them.
    external_id: str | None = None
    metadata: str = "{}"
    plan_id: str | None = None
    limit_overrides: dict[str, Any] = field(default_factory=dict)
    # Part of the names of the plan's counters: raising it refills them.
    limits_epoch: int = 0
    # None if it has had the plan since it was made.
    plan_since: datetime | None = None
    # The earlier plans that no final statement covers in full, oldest first.
    past_plans: list[HeldPlan] = field(default_factory=list)
    billing_anchor: datetime | None = None
    # The end of its last final statement, and when the next one becomes final.
    stated_until: datetime | None = None
    statement_due_at: datetime | None = None
    # Less what was revoked.
    credits_granted: int = 0
    # The balance just after the last grant, by which credits count as low.
    credits_after_grant: int | None = None
    # As last measured.
    stored_bytes: int = 0
    limits: PlanLimits | None = None
    """The plan's limits with the overrides; None with neither. Not stored: `with_plan` works it out."""

    def to_document(self) -> Document:
        return {name: value for name, value in Record.to_document(self).items() if name != "limits"}

    def with_plan(self, plan: "PlanRecord | None") -> Self:
        """Set `limits` from the plan that `plan_id` names, and return the organization."""
        fields = (plan.limits if plan else {}) | self.limit_overrides
        self.limits = plan_limits(fields) if plan or fields else None
        return self


WITHOUT_POLICIES = OrganizationRecord(id="", name="")
"""An organization with no policies, for judging a key by its settings only."""
OPERATOR_ORGANIZATION = OrganizationRecord(id=OPERATOR_ID, name="Operator", require_organization_header=False)


@dataclass(slots=True, kw_only=True)
class PlanRecord(Record):
    limits: dict[str, Any]
    is_default: bool = False
    metadata: str = "{}"

    @property
    def name(self) -> str:
        return self.id


def plan_limits(stored: dict[str, Any]) -> PlanLimits:
    """Read stored limits. A null field is treated as a missing one."""
    return PlanLimits.model_validate({name: value for name, value in stored.items() if value is not None})


@dataclass(slots=True, kw_only=True)
class MemberRecord(Record):
    organization_id: str
    name: str
    email: str | None = None
    role: Role = "member"
    active: bool = True
    anonymous: bool = False
    limits: "StoredLimits | None" = None
    # Raising it ends the tokens of the member's keys.
    token_epoch: int = 0


class StoredWindow(TypedDict):
    max: int
    time_window: int
    applies_to: str | None


class StoredQuota(TypedDict):
    max: int
    period: Period
    applies_to: str | None


class StoredLimits(TypedDict):
    windows: list[StoredWindow]
    quota: StoredQuota | None


@dataclass(slots=True)
class KeyRecord(Record):
    organization_id: str
    name: str
    role: Role
    environment: Environment
    scopes: list[str]
    start: str = ""
    lookup: str = ""
    hash: str = field(default="", repr=False)
    # An imported secret may be sent as `<token_id>|<secret>`.
    token_id: str | None = None
    previous_lookup: str | None = None
    previous_hash: str | None = field(default=None, repr=False)
    previous_expires_at: datetime | None = None
    # Outlasts the grace, so that a search still finds the key by a secret that has leaked.
    previous_start: str | None = None
    previous_issued_at: datetime | None = None
    # The last old secret that was dropped. It never works, and is kept so that its calls show on the key.
    # It is not among `lookups`, so another key may be imported with it.
    dropped_lookup: str | None = None
    dropped_hash: str | None = field(default=None, repr=False)
    rotated_at: datetime | None = None
    # Written when the policy that ended the secret changes, so that the secret stays ended.
    secret_ended_at: datetime | None = None
    rotation_idempotency_key: str | None = None
    owner_id: str | None = None
    persona_id: str | None = None
    enabled: bool = True
    # When an admin last enabled it again, which counts as a use.
    enabled_at: datetime | None = None
    rate_limit_enabled: bool = True
    rate_limit_max: int = 1000
    rate_limit_time_window: int = 3_600_000
    rate_limit_strategy: Strategy = "fixed-window"
    extra_windows: list[StoredWindow] = field(default_factory=list)
    quota: StoredQuota | None = None
    # Part of the counters' name: raising it refills them, in the same transaction as its audit event.
    limits_epoch: int = 0
    # Raising it ends the key's tokens.
    token_epoch: int = 0
    allowed_ips: list[str] = field(default_factory=list)
    # JSON text, so that `$` and `.` in its names mean nothing to MongoDB.
    metadata: str = "{}"
    expires_at: datetime | None = None
    revoked_at: datetime | None = None

    @classmethod
    def from_document(cls, document: Document) -> Self:
        """Pass the fields by position: keys are read by the thousand, and so many keywords are slow."""
        values: Iterable[Any] = map(document.get, _KEY_DEFAULTS, _KEY_DEFAULTS.values())
        return cls(*values, id=document["_id"], created_at=document["created_at"])

    @property
    def lookups(self) -> list[str]:
        return [self.lookup, self.previous_lookup] if self.previous_lookup else [self.lookup]

    def to_document(self) -> Document:
        return {**Record.to_document(self), "lookups": self.lookups}

    @property
    def is_operators(self) -> bool:
        return self.organization_id == OPERATOR_ID

    def in_grace(self) -> bool:
        return self.previous_expires_at is not None and now() < self.previous_expires_at


_KEY_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(KeyRecord).parameters.items()
    if parameter.kind is not parameter.KEYWORD_ONLY
}
