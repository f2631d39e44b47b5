from schemas.activity import Usage, UsageRequest
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import activity

usage = Router("usage")


@usage.query("get", scope="usage:read", errors=["NOT_FOUND"])
async def get_usage(ctx: Context, params: UsageRequest) -> Usage:
    """Calls by key, procedure and outcome, for each hour or day."""
    return await activity.get_usage(ctx, params)
