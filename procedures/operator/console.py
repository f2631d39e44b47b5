"""The operator's `console` namespace, with which the console's page signs in and out."""

from schemas.console import ConsoleIdentity, ConsoleSession, ConsoleSignOut
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.operator import console

console_router = Router("console", metered=False)


@console_router.mutation("signIn", scope=None, session_only=True, returns_secret=True)
async def sign_in(ctx: Context) -> ConsoleSession:
    """Trade a link of `tenantrpc operator-keys link` for a session. Send the link's token in X-API-Key.

    A link works once. The session has the rights of the link's key, and lasts 8 hours.
    """
    return await console.sign_in(ctx)


@console_router.query("me", scope=None)
async def me(ctx: Context) -> ConsoleIdentity:
    """The calling key or session, and what it may call."""
    return console.identity(ctx, ctx.caller)


@console_router.mutation("signOut", scope=None, session_only=True)
async def sign_out(ctx: Context) -> ConsoleSignOut:
    """End the calling session. Once this returns, no server accepts it."""
    await console.sign_out(ctx)
    return ConsoleSignOut()
