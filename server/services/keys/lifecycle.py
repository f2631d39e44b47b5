"""Creating, changing and revoking keys."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from schemas.errors import ApiError, invalid_field, not_found
from schemas.keys import ApiKey, IssuedKey, KeyUpdate, NewKey
from server.auth import key_format
from server.auth.hashing import hash_key
from server.auth.key_ends import is_past
from server.auth.records import KeyRecord
from server.auth.tokens import ends_tokens
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.keys.access import require_changeable_key, require_key
from server.services.keys.privileges import PrivilegeExceeded
from server.services.keys.rules import (
    KeyChecker,
    draft_key,
    require_allowed_expiry,
    require_under_key_caps,
    with_settings,
)
from server.services.keys.staging import pending_in
from server.services.keys.views import audited_fields, describe, disable_at, issued, usage_of
from server.services.step_up_checks import require_step_up, throttle_new_secrets, widens
from server.store.database import Document
from server.store.ids import now
from server.store.tenant import TenantCollection
from server.usage.store import KeyUsage

_REVOKED_TOGETHER = 500


async def with_new_secret(key: KeyRecord, prefix: str) -> tuple[KeyRecord, str]:
    text = key_format.generate(prefix, "operator" if key.is_operators else key.role, key.environment)
    return replace(key, start=text.start, lookup=text.lookup, hash=await hash_key(text.whole)), text.whole


async def add_keys(tx: AdminTransaction, keys: Sequence[KeyRecord], action: str) -> None:
    await insert_keys(tx, keys, action)
    await tx.update_organization(keys_ever_made=tx.organization.keys_ever_made + len(keys))


async def insert_keys(tx: AdminTransaction, keys: Sequence[KeyRecord], action: str) -> None:
    """Write keys and their audit events, but not the organization's document."""
    stored = tx.keys
    async for part in stored.slots.slices(keys):
        documents = [key.to_document() for key in part]
        async for key in stored.slots.paced(part):
            tx.record(action, key, after=audited_fields(key))
        await stored.insert(*documents)
        await tx.write_events()


async def store_pending(tx: AdminTransaction, where: Document | None = None) -> bool:
    """Store one batch of an import's pending keys, as their importer. False if none is left.

    A transaction that must act on some of them now names those in `where`. It gets the last batch that has
    any, so that it does not contend with the import, which works from the first.
    """
    pending = await pending_in(tx)
    if pending is None:
        return False
    found = await pending.keys.aggregate(
        where or {}, [{"$sort": {"batch": -1 if where else 1}}, {"$limit": 1}]
    )
    if not found:
        return False
    batch = (where or {}) | {"batch": found[0]["batch"]}
    keys = [KeyRecord.from_document(each) for each in await pending.keys.aggregate(batch, [])]
    await pending.keys.delete(batch)
    # A server of an older release knows no pending keys, and may have imported the same hash.
    taken = await taken_lookups(tx.keys, keys)
    importer = AdminTransaction(tx.database, tx.session, tx.organization, pending.author, woken=tx.woken)
    await insert_keys(importer, [key for key in keys if key.lookup not in taken], "key.imported")
    return True


async def taken_lookups(stored: TenantCollection, keys: Sequence[KeyRecord]) -> set[str]:
    """The lookups of the stored keys that share one with any of `keys`."""
    where = {"lookups": {"$in": [key.lookup for key in keys]}}
    found = await stored.aggregate(where, [{"$project": {"lookups": True}}])
    return {lookup for each in found for lookup in each["lookups"]}


async def save_key(tx: AdminTransaction, before: KeyRecord, after: KeyRecord, action: str) -> KeyRecord:
    if ends_tokens(before, after):
        after = replace(after, token_epoch=before.token_epoch + 1)
    await tx.keys.set(after.id, after.to_document())
    tx.invalidated += before.lookups
    tx.record(action, after, audited_fields(before), audited_fields(after))
    return after


async def mark_revoked(tx: AdminTransaction, key: KeyRecord) -> None:
    await save_key(tx, key, replace(key, revoked_at=now()), "key.revoked")


async def revoke_all(tx: AdminTransaction, where: Document) -> None:
    """Revoke every live key that matches, pending ones too. If they may be many, `revoke_ahead` first."""
    while await store_pending(tx, where):
        pass
    live, moment = where | {"revoked_at": None}, now()
    async for documents, _ in tx.keys.slices(live, without=["metadata"]):
        for key in map(KeyRecord.from_document, documents):
            tx.invalidated += key.lookups
            tx.record("key.revoked", key, after={"revoked_at": moment})
        await tx.write_events()
    await tx.keys.update_all(live, {"$set": {"revoked_at": moment}})


async def revoke_ahead(tx: AdminTransaction, where: Document) -> bool:
    """Revoke one batch of the keys and return True, or return False if `revoke_all` can take the rest.

    The author's own key is left for last, since it could do nothing after that.
    """
    if await store_pending(tx, where):
        return True
    others = where | {"revoked_at": None, "_id": {"$ne": tx.author.actor["id"]}}
    found = await tx.keys.aggregate(others, [{"$limit": _REVOKED_TOGETHER}, {"$project": {"_id": True}}])
    if len(found) < _REVOKED_TOGETHER:
        return False
    await revoke_all(tx, {"_id": {"$in": [each["_id"] for each in found]}})
    return True


def require_future(expires_at: datetime | None) -> None:
    if is_past(expires_at):
        raise invalid_field("expiresAt", "This time is in the past. Give a later one, or null for never")


async def create(ctx: Context, request: NewKey) -> IssuedKey:
    require_future(request.expires_at)
    await throttle_new_secrets(ctx)

    async def work(tx: AdminTransaction) -> IssuedKey:
        key = draft_key(ctx, request)
        if "expires_at" in request.model_fields_set:
            require_allowed_expiry(key, tx.organization)
        await KeyChecker(ctx, tx.session).check(key)
        await require_under_key_caps(tx, [key])
        key, text = await with_new_secret(key, tx.organization.key_prefix)
        await add_keys(tx, [key], "key.created")
        return await issued(ctx, tx, key, text, KeyUsage())

    return await admin_transaction(ctx, work)


async def update(ctx: Context, request: KeyUpdate) -> ApiKey:
    usage = await usage_of(ctx, request.id) if request.enabled else KeyUsage()

    async def work(tx: AdminTransaction) -> KeyRecord:
        before = await require_changeable_key(ctx, request.id, tx.session)
        after = with_settings(before, request.given())
        if "expires_at" in request.model_fields_set and after.expires_at is None:
            require_allowed_expiry(after, tx.organization)
        if after == before:
            # The same edit may have been made a moment ago, and not have reached every process yet.
            tx.invalidated += before.lookups
            return before
        await check_update(ctx, tx, before, after)
        if after.enabled and not before.enabled:
            after = replace(after, **unused_days_restart(ctx, after, usage))
        return await save_key(tx, before, after, "key.updated")

    return await describe(ctx, await admin_transaction(ctx, work))


async def check_update(ctx: Context, tx: AdminTransaction, before: KeyRecord, after: KeyRecord) -> None:
    await KeyChecker(ctx, tx.session).check(after, before)
    if ctx.caller.session and widens(before, after):
        require_step_up(ctx)
    await require_under_key_caps(tx, [after], before)


def unused_days_restart(ctx: Context, key: KeyRecord, usage: KeyUsage) -> dict[str, Any]:
    """The fields that restart a re-enabled key's unused days, which only an admin does.

    Else any key could, by toggling itself.
    """
    if ctx.role == "admin":
        return {"enabled_at": now()}
    if is_past(disable_at(key, ctx.caller.organization, usage)):
        raise PrivilegeExceeded(
            "enabled", "This key has gone unused for longer than the organization allows. Ask an admin."
        )
    return {}


async def revoke(ctx: Context, key_id: str) -> None:
    async def work(tx: AdminTransaction) -> None:
        key = await require_key(ctx, key_id, tx.session)
        if key.revoked_at:
            raise not_found("key, or it is revoked already")
        await mark_revoked(tx, key)

    await admin_transaction(ctx, work)


async def reset_limits(ctx: Context, key_id: str) -> ApiKey:
    async def work(tx: AdminTransaction) -> KeyRecord:
        key = await require_changeable_key(ctx, key_id, tx.session)
        if ctx.role != "admin":
            raise ApiError("CEILING_EXCEEDED", "Only an admin may refill a key's limits. Ask one.")
        require_step_up(ctx)
        return await save_key(tx, key, replace(key, limits_epoch=key.limits_epoch + 1), "key.limitsReset")

    return await describe(ctx, await admin_transaction(ctx, work))
