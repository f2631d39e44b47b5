"""The operator's `keys` namespace."""

from schemas.operator import (
    AnyKeyVerification,
    AnyKeyVerifyRequest,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.operator import keys

keys_router = Router("keys", metered=False)


@keys_router.mutation("verify", scope=None, frequent=True)
async def verify_key(ctx: Context, params: AnyKeyVerifyRequest) -> AnyKeyVerification:
    """Check a key of any organization for your own service, and spend from its limits and its plan.

    A bad key is a result with `valid: false`, not an error.
    """
    return await keys.verify(ctx, params)
