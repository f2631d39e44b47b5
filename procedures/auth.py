from schemas.auth import IssuedToken, TokenRequest
from schemas.keys import Identity
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.keys import tokens

auth = Router("auth")


@auth.query("whoami", scope=None)
async def whoami(ctx: Context) -> Identity:
    """Who is calling, and with what rights."""
    return ctx.caller.identity()


@auth.mutation(
    "createToken", scope=None, key_only=True, metered=False, returns_secret=True, errors=["CEILING_EXCEEDED"]
)
async def create_token(ctx: Context, params: TokenRequest) -> IssuedToken:
    """Trade the calling key for a short-lived token that a web page may hold.

    It is no wider than the key, spends the key's limits and manages nothing. It ends when the key is
    revoked, disabled or narrowed.
    """
    return await tokens.create(ctx, params)
