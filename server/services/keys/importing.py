"""Importing keys that another system issued.

One admin transaction makes the last checks and accepts the import: before it no key is imported, and after it
all will be. A few keys are stored in that transaction. More would make it hold up every tenant, so they are
staged before it (`staging.py`) and moved after it (`finishing.py`).

Until it is accepted, an import is refused if its caller is revoked, a cap is lowered, an owner is removed, a
persona is deleted or the organization is suspended, and that forbids it. Afterwards it goes on, and its keys
are blocked or revoked like any others.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

import orjson
from pydantic import ValidationError

from schemas.errors import ApiError, Issue, invalid_input
from schemas.key_import import ImportedKey, ImportRequest, ImportResult
from schemas.validation import issues_of
from server.auth.caller import Caller
from server.auth.hashing import IMPORTED
from server.auth.key_format import imported_lookup
from server.auth.limits import key_allowance, windows_of
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, Work, admin_transaction, admin_transaction_in
from server.services.audit_allowance import EVENT_BYTES, spend_audit_bytes
from server.services.keys.access import visible_keys
from server.services.keys.finishing import close_import, move_keys
from server.services.keys.lifecycle import insert_keys, taken_lookups
from server.services.keys.rules import KeyChecker, draft_key, require_under_key_caps
from server.services.keys.staging import (
    accept,
    discard,
    in_batches,
    pending_in,
    require_in_time,
    stage,
    wait_for_import,
)
from server.services.step_up_checks import throttle_new_secrets
from server.store.database import StoreError
from server.store.ids import new_id

_ISSUES_A_ROW = 5
_TAKEN = "A key with this hash exists already"
_TAKEN_UNSEEN = "One of these hashes cannot be imported. Import them with a live admin key to see which"


async def import_keys(ctx: Context, request: ImportRequest) -> ImportResult:
    if not request.dry_run:
        await throttle_new_secrets(ctx)
    # Expired rows count against no cap, so without this anyone could store thousands at a time.
    most = ctx.caller.organization.max_keys_per_owner
    if ctx.role != "admin" and len(request.keys) > most:
        raise ApiError(
            "KEY_LIMIT_REACHED",
            f"Only an admin may import over {most} keys at once.",
            setting="maxKeysPerOwner",
        )
    async with ctx.runtime.lock(f"{ctx.organization_id}/import"):
        await wait_for_import(ctx)
        checked_for = ctx.caller
        keys, remaining = await _checked(ctx, request.keys)
        batches = await in_batches(ctx, keys)
        # A refusal should come before any write that it would not undo.
        if request.dry_run or remaining or len(batches) > 1:
            await admin_transaction(ctx, partial(_require_room, ctx, keys))
        if request.dry_run:
            return ImportResult(imported=len(keys), dry_run=True, ids=[])
        await _charge_used_calls(ctx, keys, remaining)
        if len(batches) == 1:
            await _accept(ctx, keys, checked_for, lambda tx: insert_keys(tx, keys, "key.imported"))
        else:
            await _store_in_batches(ctx, keys, checked_for, batches)
    return ImportResult(imported=len(keys), dry_run=False, ids=[key.id for key in keys])


async def _require_room(ctx: Context, keys: list[KeyRecord], tx: AdminTransaction) -> None:
    await require_under_key_caps(tx, keys)
    # Only the refusal is wanted. The keys are counted when they are accepted.
    spend_audit_bytes(ctx, tx.organization, EVENT_BYTES)


async def _charge_used_calls(ctx: Context, keys: list[KeyRecord], remaining: dict[str, int]) -> None:
    """Leave each key's quota and extra windows with no more room than the key has remaining.

    This comes before the keys are stored, so that none is usable with a full allowance, even after a crash.
    """
    async for part in ctx.slots.slices([key for key in keys if key.id in remaining]):
        charges = []
        for key in part:
            allowance, left = key_allowance(key), remaining[key.id]
            names = {window.name for window in windows_of(replace(key, rate_limit_enabled=False))}
            charges += [
                ctx.runtime.limiter.overdraw([allowance._replace(windows=[window])], window.amount - left)
                for window in allowance.windows
                if window.name in names and window.amount > left
            ]
        await asyncio.gather(*charges)
    if remaining:
        await ctx.runtime.limiter.save()


async def _accept(ctx: Context, keys: list[KeyRecord], checked_for: Caller, store: Work[None]) -> None:
    """Make the last checks and `store` in one admin transaction.

    What is slow happens between attempts, where no revocation waits for it: waiting for another process's
    import, and checking every row again if the caller has changed.
    """

    async def work(tx: AdminTransaction) -> bool:
        require_in_time(keys[0])
        if _has_changed(ctx.caller, checked_for) or await pending_in(tx):
            return False
        await _check_again(ctx, tx, keys)
        await store(tx)
        made = tx.organization.keys_ever_made + len(keys)
        await tx.update_organization(has_imported_keys=True, keys_ever_made=made)
        tx.invalidated.append(ctx.organization_id)
        return True

    while not await admin_transaction(ctx, work):
        await wait_for_import(ctx)
        if _has_changed(ctx.caller, checked_for):
            checked_for = ctx.caller
            await _check_for_caller(ctx, keys)


def _has_changed(caller: Caller, before: Caller) -> bool:
    return (caller.key, caller.owner) != (before.key, before.owner)


async def _store_in_batches(
    ctx: Context, keys: list[KeyRecord], checked_for: Caller, batches: list[list[KeyRecord]]
) -> None:
    database, import_id = ctx.runtime.database, new_id("imp")
    size = sum([EVENT_BYTES + len(orjson.dumps(key.fields())) async for key in ctx.slots.paced(keys)])

    async def store(tx: AdminTransaction) -> None:
        tx.audit_bytes += size
        await accept(tx, import_id)

    await stage(ctx, import_id, batches)
    try:
        await _accept(ctx, keys, checked_for, store)
    except ApiError as error:
        # After a fault of the server's, the transaction may have committed.
        if error.kind.http_status < 500:
            await discard(database, ctx.organization_id, import_id)
        raise
    try:
        await move_keys(database, import_id)
        await admin_transaction_in(ctx, ctx.organization_id, partial(close_import, import_id))
    except (ApiError, StoreError) as error:
        if isinstance(error, ApiError) and error.reason == "NOT_FOUND":
            raise
        raise ApiError(
            "STORE_UNAVAILABLE",
            "The import was accepted, and the server will store the rest of its keys. Do not send it again.",
        ) from error


async def _check_for_caller(ctx: Context, keys: list[KeyRecord]) -> None:
    checker = KeyChecker(ctx, None)
    await checker.preload(keys)
    await _check_each(ctx, keys, checker.check)


async def _check_again(ctx: Context, tx: AdminTransaction, keys: list[KeyRecord]) -> None:
    """Check what another transaction could have made untrue since `_checked`: hashes, references and caps."""
    if await taken_lookups(tx.keys, keys):
        # Only the rows of keys that the caller can see are named, or it could test guesses at the others.
        taken = await taken_lookups(visible_keys(ctx, tx.session), keys)
        issues = [_hash_issue(index, _TAKEN) for index, key in enumerate(keys) if key.lookup in taken]
        raise invalid_input(issues or [Issue(path=["keys"], message=_TAKEN_UNSEEN)])
    checker = KeyChecker(ctx, tx.session)
    await checker.preload(keys)
    await _check_each(ctx, keys, checker.check_references)
    await require_under_key_caps(tx, keys)


async def _check_each(
    ctx: Context, keys: list[KeyRecord], check: Callable[[KeyRecord], Awaitable[None]]
) -> None:
    async for index, key in ctx.slots.paced(enumerate(keys)):
        try:
            await check(key)
        except ApiError as error:
            raise invalid_input(_as_issues(error, index)) from None


async def _checked(ctx: Context, rows: Sequence[object]) -> tuple[list[KeyRecord], dict[str, int]]:
    """Turn the rows into keys and their remaining calls by id, or refuse with the faults of every row."""
    remaining: dict[str, int] = {}
    drafts: dict[int, KeyRecord] = {}
    issues: list[Issue] = []
    async for index, raw in ctx.slots.paced(enumerate(rows)):
        try:
            row = ImportedKey.model_validate_json(orjson.dumps(raw), strict=True)
        except ValidationError as error:
            issues += issues_of(error, ("keys", index))[:_ISSUES_A_ROW]
            continue
        lookup = imported_lookup(ctx.organization_id, row.hash)
        key = drafts[index] = replace(draft_key(ctx, row), lookup=lookup, hash=IMPORTED + row.hash)
        if row.remaining is not None:
            remaining[key.id] = row.remaining
            if not (key.quota or key.extra_windows):
                message = "This counts in a quota or in extra windows. Give the key one of them"
                issues.append(Issue(path=["keys", index, "remaining"], message=message))

    keys, checker = list(drafts.values()), KeyChecker(ctx, None)
    taken = dict.fromkeys(await taken_lookups(visible_keys(ctx), keys), _TAKEN)
    await checker.preload(keys)
    async for index, key in ctx.slots.paced(drafts.items()):
        if key.lookup in taken:
            issues.append(_hash_issue(index, taken[key.lookup]))
        taken.setdefault(key.lookup, f"This hash is also in row {index}")
        try:
            await checker.check(key)
        except ApiError as error:
            issues += _as_issues(error, index)
    if issues:
        raise invalid_input(sorted(issues, key=lambda issue: issue["path"][1]))
    return keys, remaining


def _hash_issue(index: int, message: str) -> Issue:
    return Issue(path=["keys", index, "hash"], message=message)


def _as_issues(error: ApiError, index: int) -> list[Issue]:
    field = [error.details["field"]] if "field" in error.details else []
    issues = error.details.get("issues") or [{"path": field, "message": error.message}]
    return [Issue(path=["keys", index, *issue["path"]], message=issue["message"]) for issue in issues]
