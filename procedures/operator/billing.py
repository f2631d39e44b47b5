"""The operator's `plans`, `credits`, `statements` and `usage` namespaces."""

from schemas.activity import UsageSummary
from schemas.base import Deleted, Page
from schemas.operator import (
    BillingBucket,
    BillingRequest,
    BusiestTenantsRequest,
    BusyTenant,
    CreditBalance,
    CreditChange,
    CreditGrant,
    CreditHistoryRequest,
    CreditRevocation,
    Plan,
    PlanDefinition,
    PlanReference,
    TenantLookup,
    TenantUsageRequest,
)
from schemas.statements import OperatorStatement, StatementRequest, StatementsRequest
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.activity.usage import summarize
from server.services.admin_transaction import admin_transaction
from server.services.operator import credits, plans, reports, tenants
from server.services.statements import reading as statements

plans_router = Router("plans", metered=False)
credits_router = Router("credits", metered=False)
statements_router = Router("statements", metered=False)
usage_router = Router("usage", metered=False)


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


@credits_router.mutation("revoke", scope=None, errors=["NOT_FOUND"])
async def revoke_credits(ctx: Context, params: CreditRevocation) -> CreditBalance:
    """Take credits back, as after a refund. It is durable when this returns, and is safe to repeat."""
    limiter = ctx.runtime.limiter
    organization = await admin_transaction(
        ctx, lambda tx: credits.revoke(tx, params, limiter), organization_id=params.organization_id
    )
    return CreditBalance(balance=await credits.balance(ctx.runtime.database, limiter, organization))


@credits_router.query("list", scope=None, errors=["NOT_FOUND"])
async def list_credits(ctx: Context, params: CreditHistoryRequest) -> Page[CreditChange]:
    """An organization's grants and revocations, newest first. Its statements show what it has spent."""
    return await credits.history(ctx.runtime.database, params)


@statements_router.query("get", scope=None, errors=["NOT_FOUND"])
async def get_statement(ctx: Context, params: StatementRequest) -> OperatorStatement:
    """What an organization used in one of its months, with a line for each plan that it held."""
    await ctx.runtime.billing.flush()
    return await statements.get_statement(ctx.runtime.database, params.organization_id, params.at)


@statements_router.query("list", scope=None)
async def list_statements(ctx: Context, params: StatementsRequest) -> Page[OperatorStatement]:
    """Every organization's statement for one time, those of deleted ones too. A page may be short."""
    await ctx.runtime.billing.flush()
    return await statements.list_statements(ctx.runtime.database, params)


@usage_router.query("get", scope=None)
async def get_usage(ctx: Context, params: BillingRequest) -> Page[BillingBucket]:
    """Calls and billable units by hour, day or month, oldest first. Buckets with no calls are left out."""
    await ctx.runtime.billing.flush()
    return await reports.get_usage(ctx.runtime.database, params)


@usage_router.query("summary", scope=None, errors=["NOT_FOUND"])
async def summarize_usage(ctx: Context, params: TenantUsageRequest) -> UsageSummary:
    """What an organization's admin gets from `usage.summary`: its calls by time, procedure and outcome."""
    organization = await tenants.require(ctx.runtime.database, TenantLookup(id=params.organization_id))
    as_admin = Context.keyless(ctx.runtime, ctx.procedure, organization, "live", ctx.request_id, None)
    return await summarize(as_admin, params)


@usage_router.query("busiest", scope=None)
async def list_busiest(ctx: Context, params: BusiestTenantsRequest) -> list[BusyTenant]:
    """The organizations with the most calls, refusals or units in the last hours, busiest first."""
    await ctx.runtime.billing.flush()
    return await reports.busiest(ctx.runtime.database, params)
