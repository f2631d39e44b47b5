"""Ending a secret that its finder reports.

An app that leaves out `apiKeys` still takes reports, from a request with no key in its headers.
"""

from collections.abc import AsyncIterator
from functools import partial
from time import monotonic

from schemas.errors import ApiError
from server.auth import key_format
from server.auth.directory import Directory
from server.auth.hashing import sha256_hex, split_token_id, verify_keys
from server.auth.lease import PROPAGATION_SECONDS
from server.auth.records import ORGANIZATIONS, KeyRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction_in
from server.services.keys.lifecycle import mark_revoked, save_key, store_pending
from server.services.keys.rotation import without_previous
from server.services.keys.staging import staged_keys
from server.store.indexes.registry import declare_index

_REPORTER: dict[str, str | None] = {"type": "reporter", "id": None, "name": "Leak report"}
# Longer than it takes to end a secret on every server, so that a reply comes no sooner when there was none.
_REPLY_SECONDS = PROPAGATION_SECONDS + 0.25
_ORGANIZATIONS_A_QUERY = 1000
_IMPORTING = {"has_imported_keys": True}

declare_index(ORGANIZATIONS, "has_imported_keys", "_id", partialFilterExpression=_IMPORTING)


async def report(ctx: Context, text: str) -> None:
    state, reply_at = ctx.request_state, monotonic() + _REPLY_SECONDS
    text = text.strip()
    parts = split_token_id(text)
    for secret in [text, parts[1]] if parts else [text]:
        await _end_wherever_stored(ctx, secret, {secret, text})
    state.propagated_at = max(state.propagated_at, reply_at)


async def _end_wherever_stored(ctx: Context, secret: str, forms: set[str]) -> None:
    async for lookups in _possible_lookups(ctx, secret):
        async with ctx.slots.queries:
            # In this order, so that a key which an import moves meanwhile is found in one of the two.
            keys = await staged_keys(ctx.runtime.database, lookups)
            keys += await Directory(ctx.runtime.database).keys(lookups)
        for key in keys:
            lookup = key.lookup if key.lookup in lookups else key.previous_lookup
            stored = key.hash if lookup == key.lookup else key.previous_hash
            if lookup and stored and _could_work(key, lookup) and await _matches(stored, forms):
                await _end_secret(ctx, key, lookup)


async def _possible_lookups(ctx: Context, text: str) -> AsyncIterator[list[str]]:
    """Yield the names that the text could be stored under.

    The finder of an imported key does not know its organization, so each that has imported any is tried.
    """
    if not key_format.could_be_a_key(text):
        return
    if key_format.has_our_shape(text) and key_format.checksum_matches(text):
        yield [key_format.lookup_of(text)]
    digest, after = sha256_hex(text), ""
    while True:
        async with ctx.slots.queries:
            found = await (
                ctx.runtime.database[ORGANIZATIONS]
                .find(_IMPORTING | {"_id": {"$gt": after}}, ["_id"], limit=_ORGANIZATIONS_A_QUERY)
                .sort("_id")
                .to_list(None)
            )
        if found:
            await ctx.slots.yield_to_others()
            yield [key_format.imported_lookup(each["_id"], digest) for each in found]
        if len(found) < _ORGANIZATIONS_A_QUERY:
            return
        after = found[-1]["_id"]


async def _matches(stored: str, texts: set[str]) -> bool:
    return any((await verify_keys([(stored, text) for text in texts])).values())


def _could_work(key: KeyRecord, lookup: str) -> bool:
    """Whether the secret works, or would once its key was enabled, extended or unblocked."""
    return not key.revoked_at and (lookup == key.lookup or (lookup == key.previous_lookup and key.in_grace()))


async def _end_secret(ctx: Context, key: KeyRecord, lookup: str) -> None:
    try:
        await admin_transaction_in(ctx, key.organization_id, partial(_end, key.id, lookup))
    except ApiError as error:
        # A deleted organization's keys outlast it for a moment.
        if error.reason != "NOT_FOUND":
            raise


async def _end(key_id: str, lookup: str, tx: AdminTransaction) -> None:
    tx.author = tx.author._replace(actor=_REPORTER)
    tx.invalidated.append(lookup)
    await store_pending(tx, {"_id": key_id})
    # It may have been rotated, or reported by someone else, since it was found.
    found = await tx.keys.get(key_id)
    if found is None or not _could_work(key := KeyRecord.from_document(found), lookup):
        return
    if lookup == key.lookup:
        tx.record("key.leaked", key, after={"secret": "current", "start": key.start or None})
        await mark_revoked(tx, key)
    else:
        tx.record("key.leaked", key, after={"secret": "previous", "start": key.previous_start or None})
        await save_key(tx, key, without_previous(key), "key.rotationFinished")
