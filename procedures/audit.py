from schemas.activity import AuditEvent, AuditFilter
from schemas.base import Page
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import activity

audit = Router("audit")


@audit.query("list", scope="audit:read")
async def list_events(ctx: Context, params: AuditFilter) -> Page[AuditEvent]:
    """Changes to keys, members and settings, and refusals of known keys, newest first."""
    return await activity.list_events(ctx, params)
