"""Giving a key a new secret while the old one still works.

Concurrent rotations happen in the order of their `key.rotated` events, each of which shows the start of its
secret. A key remembers only its last ended secret, so calls with an earlier one are recorded nowhere.
"""

from dataclasses import replace
from datetime import datetime, timedelta

from schemas.errors import invalid_field
from schemas.keys import ApiKey, IssuedKey, Rotation, RotationEnd
from server.auth.key_ends import grace_ends_at, is_past, policy_end, secret_ends_at
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.keys.access import require_changeable_key
from server.services.keys.lifecycle import check_update, require_future, save_key, with_new_secret
from server.services.keys.rules import require_allowed_expiry
from server.services.keys.views import describe, issued, usage_of
from server.services.step_up_checks import throttle_new_secrets
from server.store.ids import now


async def rotate(ctx: Context, request: Rotation) -> IssuedKey:
    rotates_itself = request.id == ctx.key_id
    if rotates_itself and request.idempotency_key and not request.grace_period_seconds:
        raise invalid_field(
            "gracePeriodSeconds",
            "With no grace, a key that rotates itself could not repeat a lost call. Give a grace, and call "
            "apiKeys.finishRotation with the new secret",
        )
    require_future(request.expires_at)
    await throttle_new_secrets(ctx)
    # Read first: nothing may fail between storing the secret and delivering it.
    usage = await usage_of(ctx, request.id)

    async def work(tx: AdminTransaction) -> IssuedKey:
        organization, rotated_at = tx.organization, now()
        before = await require_changeable_key(ctx, request.id, tx.session)
        _require_start(before, request.if_start)
        key = await _with_new_expiry(ctx, tx, before, request)
        # A caller that signs with the new secret did receive it.
        delivered = rotates_itself and not ctx.caller.uses_previous_secret
        same_call = request.idempotency_key and request.idempotency_key == key.rotation_idempotency_key
        grace_ends = rotated_at + timedelta(seconds=request.grace_period_seconds)
        if same_call and not delivered and (running_until := grace_ends_at(before, organization)):
            grace_ends = min(grace_ends, running_until)
        elif request.repeat_only:
            raise invalid_field(
                "repeatOnly", "The key is not in the grace of a rotation with this idempotencyKey"
            )
        else:
            # Neither a new expiry nor a grace brings back a secret that has ended.
            if (ended_at := secret_ends_at(before, organization, False)) and ended_at <= rotated_at:
                grace_ends = ended_at
            key = _with_secret_set_aside(key, rotated_at, request.idempotency_key)
        key = replace(key, previous_expires_at=grace_ends)
        grace_ends = secret_ends_at(key, organization, True) or grace_ends
        key = replace(key, previous_expires_at=grace_ends)
        if not key.in_grace():
            key = without_previous(key)
        key, text = await with_new_secret(key, organization.key_prefix)
        await save_key(tx, before, key, "key.rotated")
        result = await issued(ctx, tx, key, text, usage)
        return result.model_copy(update={"previous_expires_at": grace_ends})

    return await admin_transaction(ctx, work)


def _require_start(key: KeyRecord, start: str | None) -> None:
    if start not in (None, key.start):
        raise invalid_field("ifStart", "The key has another secret by now. Read it again")


async def _with_new_expiry(
    ctx: Context, tx: AdminTransaction, key: KeyRecord, request: Rotation
) -> KeyRecord:
    if "expires_at" in request.model_fields_set:
        extended = replace(key, expires_at=request.expires_at)
        require_allowed_expiry(extended, tx.organization)
        await check_update(ctx, tx, key, extended)
        return extended
    # A key past its own expiry may be rotated first and extended afterwards. This one cannot be extended.
    if is_past(policy_end(tx.organization.lifetime_steps, key.created_at)):
        raise invalid_field(
            "id", "This key is past maxKeyLifetimeDays, so a new secret would not work. Create a new key"
        )
    return key


def _with_secret_set_aside(key: KeyRecord, rotated_at: datetime, idempotency_key: str | None) -> KeyRecord:
    return replace(
        without_previous(key),
        previous_lookup=key.lookup,
        previous_hash=key.hash,
        previous_start=key.start,
        previous_issued_at=key.rotated_at or key.created_at,
        rotated_at=rotated_at,
        secret_ended_at=None,
        rotation_idempotency_key=idempotency_key,
    )


async def finish(ctx: Context, request: RotationEnd) -> ApiKey:
    async def work(tx: AdminTransaction) -> KeyRecord:
        key = await require_changeable_key(ctx, request.id, tx.session)
        _require_start(key, request.if_start)
        ends_at = now() + timedelta(seconds=request.grace_period_seconds)
        is_later = (
            request.grace_period_seconds and key.previous_expires_at and key.previous_expires_at <= ends_at
        )
        if key.previous_lookup is None or is_later:
            tx.invalidated += key.lookups
            return key
        if request.grace_period_seconds:
            return await save_key(tx, key, replace(key, previous_expires_at=ends_at), "key.updated")
        return await save_key(tx, key, without_previous(key), "key.rotationFinished")

    return await describe(ctx, await admin_transaction(ctx, work))


def without_previous(key: KeyRecord) -> KeyRecord:
    """Return the key without its old secret.

    The old secret is dropped, not timed out, so that no host's clock decides when it ends.
    """
    if key.previous_lookup:
        key = replace(key, dropped_lookup=key.previous_lookup, dropped_hash=key.previous_hash)
    return replace(key, previous_lookup=None, previous_hash=None, previous_expires_at=None)
