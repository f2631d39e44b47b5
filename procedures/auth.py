from schemas.keys import Identity
from server.rpc.context import Context
from server.rpc.router import Router

auth = Router("auth")


@auth.query("whoami", scope=None)
async def whoami(ctx: Context) -> Identity:
    """Who is calling, and with what rights."""
    return ctx.caller.identity()
