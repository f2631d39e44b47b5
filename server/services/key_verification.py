"""Checking a key on behalf of another service."""

import orjson

from schemas.errors import ApiError
from schemas.keys import Verification, VerifyRequest
from server.auth.authenticator import KeyRefused
from server.rpc.context import Context
from server.rpc.exchange import Credentials, Exchange
from server.store.records import KeyRecord


async def verify(ctx: Context, request: VerifyRequest) -> Verification:
    pipeline = ctx.runtime.pipeline
    exchange = Exchange(Credentials((request.key.strip(),), ctx.organization_id, request.ip), ctx.request_id)
    # A key out of the caller's sight reads like one that does not exist, and nothing is charged to it.
    key = await _key_behind(ctx, exchange)
    if key and (
        key.organization_id != ctx.organization_id or ctx.environment not in ("live", key.environment)
    ):
        return Verification(valid=False, reason="AUTH_INVALID_KEY")

    try:
        caller = await pipeline.verify(exchange, request.scopes, request.cost)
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
        remaining=exchange.standing.remaining if exchange.standing else None,
    )


async def _key_behind(ctx: Context, exchange: Exchange) -> KeyRecord | None:
    try:
        return (await ctx.runtime.pipeline.authenticate(exchange)).key
    except KeyRefused as refused:
        return refused.key
    except ApiError:
        return None
