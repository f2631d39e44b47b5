from typing import Any

from server.rpc.context import Context
from server.rpc.router import Router

rpc = Router("rpc")


@rpc.query("discover", scope=None, public=True)
async def discover(ctx: Context) -> dict[str, Any]:
    """This server's OpenRPC document."""
    return ctx.runtime.document
