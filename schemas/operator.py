"""Inputs and results of the operator's procedures, at /operator/rpc."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from schemas.accounts import ReturnUrl
from schemas.activity import AuditEvent, AuditFilter, UsageSummaryRequest
from schemas.base import (
    Environment,
    Input,
    JobId,
    KeyId,
    Name,
    OrganizationId,
    Output,
    PageRequest,
    Role,
    Time,
    absent,
)
from schemas.jobs import JobState, JobStatus
from schemas.key_settings import MAX_CALLS, ChangeableSettings, Metadata, Scopes
from schemas.keys import Verification, VerifyRequest
from schemas.limits import PlanId, PlanLimits, PlanLimitsInput
from schemas.organizations import Email
from schemas.statements import BillingAnchor

ExternalId = Annotated[str, Field(min_length=1, max_length=200, examples=["customer-1042"])]
JobName = Annotated[str, Field(min_length=1, max_length=300, examples=["shipments.markStale"])]
BillingInterval = Literal["hour", "day", "month"]
BillingDimension = Literal["organization", "procedure", "environment"]


class Tenant(Output):
    """An organization, as the operator sees it."""

    id: OrganizationId
    name: Name
    external_id: ExternalId | None
    plan: PlanId | None
    limits: PlanLimits
    """The limits in force: the plan's, with this organization's overrides."""
    overridden: list[str] = Field(examples=[["quota"]])
    """The fields of `limits` that are this organization's own."""
    credits: int
    """The balance, below zero if it is overdrawn. A prepaid plan spends it, and so can overage."""
    metadata: dict[str, Any]
    suspended: bool
    created_at: datetime
    stored_bytes: int
    """What it stored when it was last measured."""
    billing_anchor: datetime | None
    """The day and hour at which its months start. Null is the UTC calendar."""


class FirstKey(ChangeableSettings):
    """The settings of an organization's first key, which is a live admin key."""

    name: Name = "Admin key"
    """A label for people."""
    scopes: Scopes | None = absent()
    """What the key may call. Every scope by default."""


class NewTenant(Input):
    name: Name
    """The organization's name."""
    external_id: ExternalId | None = None
    """Your own id for the customer. A repeat with the same one makes nothing new."""
    plan: PlanId | None = absent()
    """The plan's id; null is none. The default plan if left out."""
    metadata: Metadata | None = None
    """Any JSON object up to 8 KiB. The organization cannot see it."""
    key: FirstKey | None = None
    """The settings of its first key, as in `apiKeys.create`. Without them it allows 1,000 units an hour."""
    billing_anchor: BillingAnchor | None = None
    """A whole hour from which its months count, for its quota and its statements. Null is UTC months."""


class CreatedTenant(Tenant):
    key: str | None = Field(examples=["trk_admin_live_4fQ9zLx2…"])
    """The first admin key, shown this once. Null if the organization existed already."""
    key_id: KeyId | None


class TenantReference(Input):
    id: OrganizationId
    """The organization's id."""


class TenantLookup(Input):
    id: OrganizationId | None = None
    """The organization's id."""
    external_id: ExternalId | None = None
    """Your own id for it."""

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if (self.id is None) == (self.external_id is None):
            raise ValueError("Give exactly one of id and externalId")
        return self


class TenantFilter(PageRequest):
    plan: PlanId | None = None
    """Only organizations on this plan."""
    search: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Only organizations whose name, id or `externalId` holds this text, in any case."""


class LargestTenantsRequest(Input):
    limit: int = Field(default=10, ge=1, le=100)
    """The most organizations to return."""


class TenantUpdate(TenantReference):
    name: Name = absent()
    """The organization's name."""
    plan: PlanId | None = absent()
    """The plan's id; null is none. What was used so far stays counted."""
    limits: PlanLimitsInput | None = absent()
    """Overrides the plan's limits, field by field. It replaces earlier overrides; null removes them."""
    metadata: Metadata | None = absent()
    """Any JSON object up to 8 KiB. The organization cannot see it."""
    suspended: bool = absent()
    """A suspended organization's calls are all refused. Its data stays."""
    billing_anchor: BillingAnchor | None = absent()
    """A whole hour from which its months count; null is UTC months. Another starts its monthly quota anew."""


class PortalLinkRequest(TenantReference):
    email: Email
    """Whom to sign in, as your own site knows them. A member with this address is added if there is none."""
    role: Role = "member"
    """The highest role that the session may have. It has the lower of this and the member's role."""
    return_url: ReturnUrl | None = None
    """Your page that issues a new link. The dashboard offers it wherever it would ask for a password."""
    new_member_role: Role | None = None
    """The role of a member whom this link adds, which a removed one is too. By default it is `role`."""


class PortalLink(Output):
    url: str = Field(examples=["https://api.example.com/dashboard/#/portal/9f86d081884c7d65…"])
    """Works once. Whoever opens it is signed in as the member."""
    expires_at: datetime


class Plan(Output):
    id: PlanId
    limits: PlanLimits
    is_default: bool
    created_at: datetime
    metadata: dict[str, Any]


class PlanReference(Input):
    id: PlanId
    """A word such as `free`."""


class PlanDefinition(PlanReference):
    limits: PlanLimitsInput
    """All of the plan's limits. They replace the earlier ones."""
    is_default: bool = absent()
    """Whether new organizations get this plan unless another is named. It stays as it is if left out."""
    metadata: Metadata | None = absent()
    """Any JSON object up to 8 KiB, such as prices. Tenants cannot see it. It stays as it is if left out."""


class CreditGrant(Input):
    organization_id: OrganizationId
    """The organization that gets the credits."""
    amount: int = Field(ge=1, le=MAX_CALLS, examples=[1000])
    """How many credits to add."""
    idempotency_key: str = Field(min_length=1, max_length=200, examples=["payment-7731"])
    """Names this grant, such as your payment's id. However often it is repeated, it counts once."""


class CreditRevocation(Input):
    organization_id: OrganizationId
    """The organization that loses the credits."""
    amount: int = Field(ge=1, le=MAX_CALLS, examples=[1000])
    """How many credits to take back. If they were spent, the balance goes below zero."""
    idempotency_key: str = Field(min_length=1, max_length=200, examples=["refund-2210"])
    """Names this revocation, such as your refund's id. However often it is repeated, it counts once."""


class CreditBalance(Output):
    balance: int


class CreditHistoryRequest(PageRequest):
    organization_id: OrganizationId
    """The organization's id."""


class CreditChange(Output):
    id: str = Field(examples=["grt_0663f1c2a4b5d07c1e9a52f3b8"])
    amount: int
    """Above zero for a grant, and below it for a revocation."""
    idempotency_key: str = Field(examples=["payment-7731"])
    balance: int | None
    """The balance just after it. Null for a grant by release 0.1.0."""
    created_at: datetime


class BillingRequest(Input):
    since: Time | None = None
    """Rounded down to a bucket, unless it is on a quarter hour, as every time zone's midnight is.

    By default 24 hours, 30 days or 365 days before `until`.
    """
    until: Time | None = None
    """Hours that start before this time count. Now by default."""
    interval: BillingInterval = "hour"
    """The length of one bucket, by the UTC calendar."""
    organization_id: OrganizationId | None = None
    """Only this organization's calls."""
    group_by: list[BillingDimension] = Field(default=["organization"], max_length=3)
    """What to keep apart within a bucket. The rest is summed, and null in the result."""
    cursor: Annotated[str, Field(max_length=1000)] | None = None
    """The `nextCursor` of the page before."""
    limit: int = Field(default=1000, ge=1, le=10_000)
    """The most items to return."""


class BillingBucket(Output):
    start: datetime
    organization_id: OrganizationId | None
    procedure: str | None
    environment: Environment | None
    count: int
    """All calls, whatever their outcome."""
    refused: int
    """How many of `count` were turned away before they ran."""
    units: int
    """What to bill: the cost of the metered calls that ran, less those that the server failed."""
    prompt_tokens: int
    """What the language model read for chat answers, by its provider's count."""
    completion_tokens: int
    """What it wrote."""


class TenantUsageRequest(UsageSummaryRequest):
    organization_id: OrganizationId
    """The organization's id."""


class BusiestTenantsRequest(Input):
    hours: int = Field(default=24, ge=1, le=168)
    """How many hours to count, of which the present one is the last."""
    by: Literal["count", "refused", "units"] = "count"
    """What to rank by. Organizations with none of it are left out."""
    limit: int = Field(default=10, ge=1, le=100)
    """The most organizations to return."""


class BusyTenant(Output):
    organization_id: OrganizationId
    name: Name | None
    """Null if the organization was deleted."""
    count: int
    refused: int
    units: int


class AnyKeyVerifyRequest(VerifyRequest):
    organization_id: OrganizationId | None = None
    """The organization that the key must belong to. An imported key is found only with it."""


class AnyKeyVerification(Verification):
    organization_id: OrganizationId | None = None
    plan: PlanId | None = None
    organization_metadata: dict[str, Any] | None = None


class JobFilter(PageRequest):
    organization_id: OrganizationId | None = None
    """Only this organization's jobs."""
    name: JobName | None = None
    """Only jobs of this name."""
    state: JobState | None = None
    """Only jobs in this state."""


class JobReference(Input):
    id: JobId
    """The job's id."""


class ScheduleReference(Input):
    name: JobName
    """The schedule's name, with its namespace."""


class OperatorJob(JobStatus):
    """A job of any organization, without its params."""

    organization_id: OrganizationId | None
    """Null for a schedule's job that takes a System, or that enqueues those of the organizations."""
    environment: Environment | None
    due_at: datetime | None
    """When a waiting job may start. Null once it is held for a suspended organization."""


class OperatorAuditFilter(AuditFilter):
    organization_id: OrganizationId | None = None
    """Only this organization's events."""


class OperatorAuditEvent(AuditEvent):
    organization_id: OrganizationId | None
    """Null for a change that belongs to no organization, such as a plan's."""
    operator_key_name: str | None = None
    """The name of the operator key that was the actor, if one was. The organization does not see it."""
