"""Trading a key for a short-lived token."""

from datetime import timedelta

from schemas.auth import IssuedToken, TokenRequest
from schemas.errors import ApiError
from schemas.scopes import ALL, TOKEN_SCOPES, token_may_hold
from server.auth.account_records import token_hash
from server.auth.throttles import too_many
from server.auth.tokens import TOKENS, TokenRecord, new_token
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import Window
from server.rpc.context import Context
from server.services.keys.privileges import PrivilegeExceeded
from server.store.ids import now
from server.store.tenant import TenantCollection

# Each token is a stored document, and making one spends nothing of a plan.
_OF_AN_ORGANIZATION = (Window(6000, 60, "fixed-window", None),)


async def create(ctx: Context, request: TokenRequest) -> IssuedToken:
    caller, key = ctx.caller, ctx.caller.key
    assert key is not None
    if caller.is_operator:
        raise ApiError("CEILING_EXCEEDED", "An operator key makes no tokens. Use a key of the organization.")
    scopes = _scopes(ctx, [ALL] if request.scopes is None else request.scopes)
    made = Allowance(f"{ctx.organization_id}/tokens", _OF_AN_ORGANIZATION, "organization")
    if not (status := await ctx.runtime.limiter.spend([made], 1)).allowed:
        raise too_many("new tokens", status)

    text = new_token(caller.organization.key_prefix, key.environment)
    wanted_end = now() + timedelta(seconds=request.ttl_seconds)
    token = TokenRecord(
        id=token_hash(text),
        organization_id=ctx.organization_id,
        key_id=key.id,
        lookup=key.lookups[caller.uses_previous_secret],
        epoch=key.token_epoch,
        owner_epoch=caller.owner.token_epoch if caller.owner else 0,
        role=caller.role,
        scopes=scopes,
        subject=request.subject,
        expires_at=min(wanted_end, caller.secret_ends_at or wanted_end),
        max_units=request.max_units,
    )
    tenant = {"organization_id": ctx.organization_id}
    await TenantCollection(ctx.runtime.database[TOKENS], tenant).insert(token.to_document())
    return IssuedToken(token=text, expires_at=token.expires_at)


def _scopes(ctx: Context, asked: list[str]) -> list[str]:
    """Check the scopes, and spell `*` out as all that both the key and a token can hold."""
    caller, api = ctx.caller, ctx.runtime.api
    api.require_scopes(asked, ["scopes"], caller.granted)
    for scope in asked:
        if scope != ALL and not token_may_hold(scope):
            raise PrivilegeExceeded("scopes", f"A token manages nothing, so it cannot hold {scope}. Drop it.")
        if scope != ALL and not caller.holds(scope):
            raise PrivilegeExceeded("scopes", f"The key does not hold {scope}, so its token cannot. Drop it.")
    if ALL in asked:
        built_in = (scope for scope in TOKEN_SCOPES if scope not in api.unused_scopes)
        in_use = (scope for each in api.admitted if not each.is_built_in for scope in each.scopes)
        asked = [*asked, *caller.granted, *built_in, *(api.app.scopes or ()), *in_use]
    return [scope for scope in dict.fromkeys(asked) if token_may_hold(scope) and caller.holds(scope)]
