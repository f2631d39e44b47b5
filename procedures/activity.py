"""The `audit` and `usage` namespaces."""

from schemas.activity import AuditEvent, AuditFilter, Usage, UsageRequest
from schemas.base import Page
from server.rpc.context import Context
from server.rpc.router import Router
from server.services.activity import reports

audit_router = Router("audit", metered=False, heavy=True)


@audit_router.query("list", scope="audit:read")
async def list_events(ctx: Context, params: AuditFilter) -> Page[AuditEvent]:
    """Changes to keys, members and settings, and refusals of known keys, newest first."""
    return await reports.list_events(ctx, params)


usage_router = Router("usage", metered=False, heavy=True)


@usage_router.query("get", scope="usage:read", errors=["NOT_FOUND"])
async def get_usage(ctx: Context, params: UsageRequest) -> Usage:
    """Calls by key, procedure and outcome, for each hour or day."""
    return await reports.get_usage(ctx, params)
