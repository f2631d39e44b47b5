"""The operator's `audit` namespace."""

from schemas.base import Page
from schemas.operator import (
    OperatorAuditEvent,
    OperatorAuditFilter,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.operator import reports

audit_router = Router("audit", metered=False)


@audit_router.query("list", scope=None)
async def list_events(ctx: Context, params: OperatorAuditFilter) -> Page[OperatorAuditEvent]:
    """The audit events of every organization, and the operator's own changes, newest first."""
    return await reports.list_events(ctx.runtime.database, params)
