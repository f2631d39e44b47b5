from typing import Any

from schemas.errors import ApiError
from server.rpc.context import Context
from server.rpc.declare.router import Router

rpc = Router("rpc")


@rpc.query("discover", scope=None, public=True, heavy=True)
async def discover(ctx: Context) -> dict[str, Any]:
    """This server's OpenRPC document."""
    # It is large and needs no key, so a batch must not multiply it.
    if ("rpc.discover", "OK") in ctx.request_state.outcomes:
        raise ApiError("INVALID_REQUEST", "This batch has asked for rpc.discover already. Ask once.")
    return ctx.runtime.api.document
