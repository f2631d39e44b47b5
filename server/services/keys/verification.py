"""Checking a key on behalf of another service."""

import orjson

from schemas.errors import ApiError
from schemas.keys import Verification, VerifyRequest
from server.auth.authenticator import KeyRefused
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.rpc.request_state import Credentials, RequestState


async def verify(ctx: Context, request: VerifyRequest) -> Verification:
    state = RequestState(Credentials((request.key.strip(),), ctx.organization_id, request.ip), ctx.request_id)
    # A key out of the caller's sight reads like one that does not exist, and nothing is charged to it.
    key = await _key_behind(ctx, state)
    if key and (
        key.organization_id != ctx.organization_id or ctx.environment not in ("live", key.environment)
    ):
        return Verification(valid=False, reason="AUTH_INVALID_KEY")

    try:
        caller = await ctx.runtime.admission.verify(state, request.scopes, request.cost)
    except ApiError as error:
        if error.kind.http_status >= 500:
            raise
        return Verification(
            valid=False,
            reason=error.reason,
            key_id=key.id if key and error.reason != "AUTH_INVALID_KEY" else None,
            remaining=error.details.get("remaining"),
            retry_after_seconds=error.details.get("retryAfterSeconds"),
        )
    assert caller.key is not None
    return Verification(
        valid=True,
        key_id=caller.key_id,
        owner_id=caller.owner_id,
        persona_id=caller.persona_id,
        role=caller.role,
        environment=caller.environment,
        scopes=caller.scopes,
        metadata=orjson.loads(caller.key.metadata),
        remaining=state.rate_limit.remaining if state.rate_limit else None,
    )


async def _key_behind(ctx: Context, state: RequestState) -> KeyRecord | None:
    try:
        return (await ctx.runtime.admission.authenticate(state)).key
    except KeyRefused as refused:
        return refused.key
    except ApiError:
        return None
