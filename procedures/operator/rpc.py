"""The operator's `rpc` namespace."""

from typing import Any

from server.rpc.context import Context
from server.rpc.declare.router import Router

rpc_router = Router("rpc", metered=False)


@rpc_router.query("discover", scope=None)
async def discover(ctx: Context) -> dict[str, Any]:
    """The OpenRPC document of the operator's procedures."""
    return ctx.runtime.operator_api.document
