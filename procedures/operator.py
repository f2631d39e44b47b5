"""The operator's procedures. They are served at /operator/rpc alone, which takes only operator keys."""

import asyncio
from typing import Any

from procedures.webhooks import webhooks_router
from schemas.base import Deleted, Page
from schemas.operator import (
    AnyKeyVerification,
    AnyKeyVerifyRequest,
    BillingBucket,
    BillingRequest,
    CreatedTenant,
    CreditBalance,
    CreditGrant,
    JobFilter,
    JobReference,
    NewTenant,
    OperatorAuditEvent,
    OperatorAuditFilter,
    OperatorJob,
    Plan,
    PlanDefinition,
    PlanReference,
    PortalLink,
    PortalLinkRequest,
    ScheduleReference,
    Tenant,
    TenantFilter,
    TenantLookup,
    TenantReference,
    TenantUpdate,
)
from server.auth.records import OrganizationRecord
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.admin_transaction import admin_transaction
from server.services.operator import credits, deletion, job_queue, keys, plans, portal, reports, tenants

orgs_router = Router("orgs", metered=False)
plans_router = Router("plans", metered=False)
credits_router = Router("credits", metered=False)
usage_router = Router("usage", metered=False)
keys_router = Router("keys", metered=False)
jobs_router = Router("jobs", metered=False)
audit_router = Router("audit", metered=False)
operators_webhooks_router = webhooks_router(for_operator=True)
rpc_router = Router("rpc", metered=False)

_EXAMPLE_ID = "org_0663f1c2a4b5d07c1e9a52f3b8"


async def _tenant(ctx: Context, organization: OrganizationRecord) -> Tenant:
    balance = await credits.balance(ctx.runtime.database, ctx.runtime.limiter, organization)
    return tenants.view(organization, balance)


@orgs_router.mutation("create", scope=None, returns_secret=True, errors=["NOT_FOUND"])
async def create_organization(ctx: Context, params: NewTenant) -> CreatedTenant:
    """Make an organization and its first admin key, which is in this result and nowhere else.

    A repeat with the same `externalId` changes nothing, and gives the same organization with `key: null`.
    """
    organization, admin = await admin_transaction(ctx, lambda tx: tenants.create(tx, params))
    if admin is None:
        return CreatedTenant(**dict(await _tenant(ctx, organization)), key=None, key_id=None)
    # No store is asked for the balance: nothing may fail between storing the key and delivering it.
    return CreatedTenant(**dict(tenants.view(organization, 0)), key=admin.key, key_id=admin.key_id)


@orgs_router.query("get", scope=None, errors=["NOT_FOUND"], example={"id": _EXAMPLE_ID})
async def get_organization(ctx: Context, params: TenantLookup) -> Tenant:
    """One organization, by its id or by yours."""
    return await _tenant(ctx, await tenants.require(ctx.runtime.database, params))


@orgs_router.query("list", scope=None)
async def list_organizations(ctx: Context, params: TenantFilter) -> Page[Tenant]:
    """Organizations, oldest first."""
    found, cursor = await tenants.page(ctx.runtime.database, params)
    return Page[Tenant](
        items=await asyncio.gather(*(_tenant(ctx, each) for each in found)), next_cursor=cursor
    )


@orgs_router.mutation("update", scope=None, errors=["NOT_FOUND"])
async def update_organization(ctx: Context, params: TenantUpdate) -> Tenant:
    """Change an organization. An absent field stays. Once this returns, every server holds to it."""
    organization = await admin_transaction(
        ctx, lambda tx: tenants.update(tx, params, ctx.runtime.api), organization_id=params.id
    )
    return await _tenant(ctx, organization)


@orgs_router.mutation(
    "portalLink",
    scope=None,
    returns_secret=True,
    errors=["NOT_FOUND", "ORG_SUSPENDED", "MEMBER_LIMIT_REACHED"],
)
async def issue_portal_link(ctx: Context, params: PortalLinkRequest) -> PortalLink:
    """A link that signs a customer in to this organization's dashboard: once, within five minutes."""
    return await portal.issue_link(ctx, params)


@orgs_router.mutation("delete", scope=None, errors=["NOT_FOUND"])
async def delete_organization(ctx: Context, params: TenantReference) -> Deleted:
    """Delete an organization and all of its data, its usage to bill by included. Safe to repeat.

    Once this returns, no server accepts its keys or sessions, and its `externalId` is free. The data is
    removed in the background. To keep a copy, first fetch `GET /operator/export/<id>`.
    """
    await deletion.delete(ctx, params.id)
    return Deleted()


@plans_router.mutation(
    "set", scope=None, example={"id": "free", "limits": {"quota": {"max": 1000, "period": "month"}}}
)
async def set_plan(ctx: Context, params: PlanDefinition) -> Plan:
    """Make a plan, or replace its limits. Once this returns, every server holds its organizations to it."""
    return await admin_transaction(ctx, lambda tx: plans.define(tx, params, ctx.runtime.api))


@plans_router.query("list", scope=None)
async def list_plans(ctx: Context) -> list[Plan]:
    """Every plan, by id."""
    return await plans.list_plans(ctx.runtime.database)


@plans_router.mutation("delete", scope=None, errors=["NOT_FOUND", "PLAN_IN_USE"])
async def delete_plan(ctx: Context, params: PlanReference) -> Deleted:
    """Delete a plan that no organization is on."""
    await admin_transaction(ctx, lambda tx: plans.delete(tx, params.id))
    return Deleted()


@credits_router.mutation("grant", scope=None, errors=["NOT_FOUND"])
async def grant_credits(ctx: Context, params: CreditGrant) -> CreditBalance:
    """Add to an organization's credits. The grant is durable when this returns, and is safe to repeat."""
    limiter = ctx.runtime.limiter
    organization = await admin_transaction(
        ctx, lambda tx: credits.grant(tx, params, limiter), organization_id=params.organization_id
    )
    return CreditBalance(balance=await credits.balance(ctx.runtime.database, limiter, organization))


@usage_router.query("get", scope=None)
async def get_usage(ctx: Context, params: BillingRequest) -> Page[BillingBucket]:
    """Calls and billable units by hour, day or month, oldest first. Buckets with no calls are left out."""
    await ctx.runtime.billing.flush()
    return await reports.get_usage(ctx.runtime.database, params)


@keys_router.mutation("verify", scope=None, frequent=True)
async def verify_key(ctx: Context, params: AnyKeyVerifyRequest) -> AnyKeyVerification:
    """Check a key of any organization for your own service, and spend from its limits and its plan.

    A bad key is a result with `valid: false`, not an error.
    """
    return await keys.verify(ctx, params)


@jobs_router.query("list", scope=None)
async def list_jobs(ctx: Context, params: JobFilter) -> Page[OperatorJob]:
    """The app's jobs, in every organization, newest first."""
    return await job_queue.page(ctx.runtime.database, params)


@jobs_router.mutation("retry", scope=None, errors=["NOT_FOUND"])
async def retry_job(ctx: Context, params: JobReference) -> OperatorJob:
    """Run a failed or cancelled job again, from its last step and with all of its attempts.

    A waiting job becomes due now. One that is running or has succeeded stays as it is.
    """
    job = await admin_transaction(ctx, lambda tx: job_queue.retry(tx, params.id))
    ctx.runtime.jobs.note_due(job["queue"])
    return job_queue.view(job)


@jobs_router.mutation("cancel", scope=None, errors=["NOT_FOUND"])
async def cancel_job(ctx: Context, params: JobReference) -> OperatorJob:
    """End a job that is waiting or running. Once this returns, it stores nothing more."""
    job = await admin_transaction(ctx, lambda tx: job_queue.cancel(tx, params.id))
    ctx.runtime.jobs.note_cancelled(params.id)
    return job_queue.view(job)


@jobs_router.mutation("run", scope=None, errors=["NOT_FOUND"])
async def run_schedule(ctx: Context, params: ScheduleReference) -> OperatorJob:
    """Start a schedule now, and return its job. If that of an earlier tick still waits, it is that one."""
    job = await admin_transaction(ctx, lambda tx: job_queue.run_schedule(tx, params.name, ctx.runtime.api))
    ctx.runtime.jobs.note_due(job["queue"])
    return job_queue.view(job)


@audit_router.query("list", scope=None)
async def list_events(ctx: Context, params: OperatorAuditFilter) -> Page[OperatorAuditEvent]:
    """The audit events of every organization, and the operator's own changes, newest first."""
    return await reports.list_events(ctx.runtime.database, params)


@rpc_router.query("discover", scope=None)
async def discover(ctx: Context) -> dict[str, Any]:
    """The OpenRPC document of the operator's procedures."""
    return ctx.runtime.operator_api.document
