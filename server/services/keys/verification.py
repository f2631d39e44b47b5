"""Checking a key on behalf of another service."""

import orjson

from schemas.errors import ApiError
from schemas.keys import Verification, VerifyRequest
from server.auth.authenticator import KeyRefused
from server.auth.caller import Caller
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.rpc.request_state import Credentials, RequestState


async def verify(ctx: Context, request: VerifyRequest) -> Verification:
    # A key out of the caller's sight reads like one that does not exist, and nothing is charged to it.
    key = await key_behind(ctx, request, ctx.organization_id)
    if not (
        key and key.organization_id == ctx.organization_id and ctx.environment in ("live", key.environment)
    ):
        return Verification(valid=False, reason="AUTH_INVALID_KEY")
    return (await verify_and_charge(ctx, request, key))[0]


async def key_behind(ctx: Context, request: VerifyRequest, organization_id: str | None) -> KeyRecord | None:
    """The stored key that the text names, whether or not it would be let in. Nothing is counted."""
    try:
        return (await ctx.runtime.admission.authenticate(_as_request(ctx, request, organization_id))).key
    except KeyRefused as refused:
        return refused.key
    except ApiError as error:
        if error.kind.http_status >= 500:
            raise
        return None


async def verify_and_charge(
    ctx: Context, request: VerifyRequest, key: KeyRecord
) -> tuple[Verification, Caller | None]:
    """Check the text as a call of `key`'s would be, and return the verdict with the caller, if known."""
    state = _as_request(ctx, request, key.organization_id)
    try:
        caller = await ctx.runtime.admission.verify(state, request.scopes, request.cost, is_cost_trusted=True)
    except ApiError as error:
        if error.kind.http_status >= 500:
            raise
        return Verification(
            valid=False,
            reason=error.reason,
            key_id=key.id if error.reason != "AUTH_INVALID_KEY" else None,
            remaining=error.details.get("remaining"),
            retry_after_seconds=error.details.get("retryAfterSeconds"),
            limited_by=error.details.get("limitedBy"),
        ), state.caller
    assert caller.key is not None
    ctx.must_run_once = request.cost > 0
    return Verification(
        valid=True,
        key_id=caller.key_id,
        owner_id=caller.owner_id,
        persona_id=caller.persona_id,
        role=caller.role,
        environment=caller.environment,
        scopes=caller.scopes,
        subject=caller.subject,
        metadata=orjson.loads(caller.key.metadata),
        remaining=max(state.rate_limit.remaining, 0) if state.rate_limit else None,
    ), caller


def _as_request(ctx: Context, request: VerifyRequest, organization_id: str | None) -> RequestState:
    """Return the request that the key would have sent. It does not count as another request in flight."""
    credentials = Credentials((request.key.strip(),), organization_id, request.ip)
    return RequestState(credentials, ctx.request_id, counted_for=ctx.organization_id)
