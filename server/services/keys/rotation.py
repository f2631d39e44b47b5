"""Giving a key a new secret while the old one still works."""

from dataclasses import replace
from datetime import timedelta

from schemas.errors import invalid_field
from schemas.keys import ApiKey, IssuedKey, Rotation
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.change import Change, make_change
from server.services.fresh_proof import throttle_new_secrets
from server.services.keys.access import require_changeable_key
from server.services.keys.lifecycle import save_key, with_new_secret
from server.services.keys.views import describe, issued, usage_of
from server.store.ids import now


async def rotate(ctx: Context, request: Rotation) -> IssuedKey:
    rotates_itself = request.id == ctx.key_id
    if rotates_itself and request.idempotency_key and not request.grace_period_seconds:
        raise invalid_field(
            "gracePeriodSeconds",
            "With no grace, a key that rotates itself could not repeat a lost call. Give a grace, and call "
            "apiKeys.finishRotation with the new secret",
        )
    await throttle_new_secrets(ctx)
    # Read first: nothing may fail between storing the secret and delivering it.
    usage = await usage_of(ctx, request.id)

    async def work(change: Change) -> IssuedKey:
        before = key = await require_changeable_key(ctx, request.id, change.session)
        # A caller that signs with the new secret did receive it.
        delivered = rotates_itself and not ctx.caller.uses_previous_secret
        same_call = request.idempotency_key and request.idempotency_key == key.rotation_idempotency_key
        rotated_at = now()
        grace_ends = rotated_at + timedelta(seconds=request.grace_period_seconds)
        if same_call and key.in_grace() and key.previous_expires_at and not delivered:
            key = replace(key, previous_expires_at=min(key.previous_expires_at, grace_ends))
        else:
            key = replace(
                key,
                previous_lookup=key.lookup,
                previous_hash=key.hash,
                previous_expires_at=grace_ends,
                rotated_at=rotated_at,
                rotation_idempotency_key=request.idempotency_key,
            )
        if not key.in_grace():
            key = _without_previous(key)
        key, text = await with_new_secret(key, change.organization.key_prefix)
        await save_key(change, before, key, "key.rotated")
        grace_ends = key.previous_expires_at or rotated_at
        return issued(key, text, usage).model_copy(update={"previous_expires_at": grace_ends})

    return await make_change(ctx, work)


async def finish(ctx: Context, key_id: str) -> ApiKey:
    async def work(change: Change) -> KeyRecord:
        key = await require_changeable_key(ctx, key_id, change.session)
        if key.previous_lookup is None:
            change.invalidated += key.lookups
            return key
        return await save_key(change, key, _without_previous(key), "key.rotationFinished")

    return await describe(ctx, await make_change(ctx, work))


def _without_previous(key: KeyRecord) -> KeyRecord:
    """Return the key without its old secret.

    The old secret is dropped, not timed out, so that no host's clock decides when it ends.
    """
    return replace(key, previous_lookup=None, previous_hash=None, previous_expires_at=None)
