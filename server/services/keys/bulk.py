"""Disabling, enabling or revoking several keys in one admin transaction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from schemas.errors import ApiError, not_found
from schemas.keys import ChangedKeys
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.keys.access import visible_keys
from server.services.keys.lifecycle import check_update, unused_days_restart
from server.services.keys.privileges import PrivilegeExceeded, require_within
from server.services.keys.views import usage_of_all
from server.store.ids import now


async def disable(ctx: Context, key_ids: list[str]) -> ChangedKeys:
    async def work(tx: AdminTransaction) -> ChangedKeys:
        keys = [key for key in await _not_revoked(ctx, tx, key_ids) if key.enabled]
        async for key in ctx.slots.paced(keys):
            with _naming(key):
                require_within(ctx.caller, key)
        return await stop_keys(tx, keys, "key.updated", enabled=False)

    return await admin_transaction(ctx, work)


async def enable(ctx: Context, key_ids: list[str]) -> ChangedKeys:
    usage = await usage_of_all(ctx, key_ids)

    async def work(tx: AdminTransaction) -> ChangedKeys:
        found = await _not_revoked(ctx, tx, key_ids)
        # One that is enabled may have become so a moment ago, which not every process has seen yet.
        tx.invalidated += [lookup for key in found if key.enabled for lookup in key.lookups]
        keys = [key for key in found if not key.enabled]
        fields: dict[str, Any] = {"enabled": True}
        async for key in ctx.slots.paced(keys):
            with _naming(key):
                await check_update(ctx, tx, key, replace(key, enabled=True))
                fields |= unused_days_restart(ctx, key, usage[key.id])
            tx.record("key.updated", key, {"enabled": False}, {"enabled": True})
        ids = [key.id for key in keys]
        await tx.keys.update_all({"_id": {"$in": ids}}, {"$set": fields})
        return ChangedKeys(ids=ids)

    return await admin_transaction(ctx, work)


@contextmanager
def _naming(key: KeyRecord) -> Iterator[None]:
    """Say which of the keys is beyond the caller."""
    try:
        yield
    except PrivilegeExceeded as error:
        raise ApiError(error.reason, f"{key.id}: {error.message}", **error.details, id=key.id) from None


async def revoke(ctx: Context, key_ids: list[str]) -> ChangedKeys:
    async def work(tx: AdminTransaction) -> ChangedKeys:
        keys = await _not_revoked(ctx, tx, key_ids)
        return await stop_keys(tx, keys, "key.revoked", revoked_at=now())

    return await admin_transaction(ctx, work)


async def stop_keys(
    tx: AdminTransaction, keys: Sequence[KeyRecord], action: str, **fields: Any
) -> ChangedKeys:
    """Stop the keys and their tokens in one write of `fields`, with an audit event for each."""
    for key in keys:
        tx.invalidated += key.lookups
        tx.record(action, key, {name: getattr(key, name) for name in fields}, fields)
    ids = [key.id for key in keys]
    await tx.keys.update_all({"_id": {"$in": ids}}, {"$set": fields, "$inc": {"token_epoch": 1}})
    return ChangedKeys(ids=ids)


async def _not_revoked(ctx: Context, tx: AdminTransaction, key_ids: list[str]) -> list[KeyRecord]:
    found = await visible_keys(ctx, tx.session).find({"_id": {"$in": key_ids}}, without=["metadata"])
    if missing := set(key_ids) - {each["_id"] for each in found}:
        raise not_found("key", field="ids", index=min(map(key_ids.index, missing)))
    keys = [KeyRecord.from_document(each) for each in found]
    # A key may have been stopped a moment ago, by a transaction that not every process has seen yet.
    tx.invalidated += [lookup for key in keys if key.revoked_at or not key.enabled for lookup in key.lookups]
    return [key for key in keys if not key.revoked_at]
