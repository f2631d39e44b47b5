"""The `audit` and `usage` namespaces."""

from schemas.activity import (
    AuditEvent,
    AuditFilter,
    AuditValue,
    AuditValuesRequest,
    TopKeys,
    TopKeysRequest,
    Usage,
    UsageRequest,
    UsageSummary,
    UsageSummaryRequest,
)
from schemas.base import Page
from schemas.statements import OwnStatementRequest, Statement
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.activity import reports, usage
from server.services.statements.reading import own_statement

audit_router = Router("audit", metered=False, heavy=True)


@audit_router.query("list", scope="audit:read")
async def list_events(ctx: Context, params: AuditFilter) -> Page[AuditEvent]:
    """Changes to keys, members, settings and the like, and refusals of known keys, newest first."""
    return await reports.list_events(ctx, params)


@audit_router.query("values", scope="audit:read")
async def list_values(ctx: Context, params: AuditValuesRequest) -> list[AuditValue]:
    """The actions, targets or actors that occur in the audit log, found by name.

    An exact match comes first, and then those with the latest events. Removed members are among them.
    """
    return await reports.list_values(ctx, params)


usage_router = Router("usage", metered=False, heavy=True)


@usage_router.query("get", scope="usage:read", errors=["NOT_FOUND"])
async def get_usage(ctx: Context, params: UsageRequest) -> Usage:
    """Calls by key, procedure and outcome, for each hour or day."""
    return await usage.get_usage(ctx, params)


@usage_router.query("summary", scope="usage:read", errors=["NOT_FOUND"])
async def summarize(ctx: Context, params: UsageSummaryRequest) -> UsageSummary:
    """A period's calls, added up three ways: by hour or day, by procedure, and by outcome."""
    return await usage.summarize(ctx, params)


@usage_router.query("topKeys", scope="usage:read")
async def top_keys(ctx: Context, params: TopKeysRequest) -> TopKeys:
    """The keys with the most calls in a period, or with the most errors."""
    return await usage.top_keys(ctx, params)


@usage_router.query("statement", scope="usage:read", useful_to=lambda caller: caller.role == "admin")
async def get_statement(ctx: Context, params: OwnStatementRequest) -> Statement:
    """The units of one of the organization's months, as its operator sees them. For admins."""
    await ctx.runtime.billing.flush()
    return await own_statement(ctx, params.at)
