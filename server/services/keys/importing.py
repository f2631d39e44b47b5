"""Taking in keys that another system issued.

Thousands of keys take seconds to write, and a revocation must not wait for that. So they are written in a
transaction that does not lock the organization. Only its commit is made under the lock, after the checks
that the organization's newest state could fail.
"""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import replace

import orjson
from pydantic import ValidationError

from schemas.errors import ApiError, Issue, invalid_input
from schemas.key_import import ImportedKey, ImportRequest, ImportResult
from schemas.validation import issues_of
from server.auth.caller import Caller
from server.auth.hashing import IMPORTED
from server.auth.key_format import imported_lookup
from server.auth.limits import key_allowance, windows_of
from server.auth.records import KEYS, KeyRecord
from server.rpc.context import Context
from server.services.change import Change, author_of, make_change, make_change_in
from server.services.fresh_proof import throttle_new_secrets
from server.services.keys.lifecycle import insert_keys
from server.services.keys.rules import KeyChecker, draft_key, require_under_key_caps
from server.store.database import Commit, Session
from server.store.mongo_faults import transaction_too_large
from server.store.tenant import TenantCollection

_ISSUES_A_ROW = 5
# Just under MongoDB's own limit on a transaction.
_WRITING_SECONDS = 55
# As JSON. With their audit events, indexes and webhook events, so many bytes of keys nearly fill the room
# that `server.store.mongod` gives to transactions.
_MOST_BYTES_EMBEDDED = 22_000_000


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
        checked_for = ctx.caller
        keys, remaining = await _checked(ctx, request.keys)
        if ctx.runtime.settings.mongo_url is None:
            await _require_room(ctx, keys)

        async def prepare(change: Change) -> None:
            await require_under_key_caps(change, keys)
            if not request.dry_run:
                # Written first, so that no crash leaves keys without them. Neither does harm alone.
                made = change.organization.keys_ever_made + len(keys)
                await change.update_organization(has_imported_keys=True, keys_ever_made=made)
                change.invalidated.append(ctx.organization_id)

        await make_change(ctx, prepare)
        if request.dry_run:
            return ImportResult(imported=len(keys), dry_run=True, ids=[])
        await _charge_used_calls(ctx, keys, remaining)
        await _store(ctx, keys, checked_for)
    return ImportResult(imported=len(keys), dry_run=False, ids=[key.id for key in keys])


async def _require_room(ctx: Context, keys: list[KeyRecord]) -> None:
    """Refuse what the embedded MongoDB would, but only after it had held up every tenant for seconds."""
    size = 0
    async for key in ctx.share.paced(keys):
        size += len(orjson.dumps(key.fields() | {"metadata": orjson.Fragment(key.metadata)}))
        if size > _MOST_BYTES_EMBEDDED:
            raise transaction_too_large()


async def _charge_used_calls(ctx: Context, keys: list[KeyRecord], remaining: dict[str, int]) -> None:
    """Leave each key's quota and extra windows with no more room than the key has remaining.

    This comes before the keys are stored, so that none is ever usable with a full allowance.
    """
    async for part in ctx.share.slices([key for key in keys if key.id in remaining]):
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


async def _store(ctx: Context, keys: list[KeyRecord], checked_for: Caller) -> None:
    database, who = ctx.runtime.database, checked_for.key or checked_for.owner
    assert who is not None

    async def write(session: Session) -> None:
        # Another process may have imported some of them since they were checked.
        taken = await _taken(ctx, (key.lookup for key in keys), session)
        if issues := [
            _hash_issue(index, taken[key.lookup]) for index, key in enumerate(keys) if key.lookup in taken
        ]:
            raise invalid_input(issues)
        unlocked = Change(database, session, checked_for.organization, author_of(ctx, who))
        await insert_keys(unlocked, keys, "key.imported")

    async def commit_under_lock(commit: Commit) -> None:
        may_be_stored = False

        async def approve(change: Change) -> None:
            nonlocal may_be_stored
            if not may_be_stored:
                await _check_again(ctx, change, keys, checked_for)
                may_be_stored = True
                await commit()

        try:
            await make_change(ctx, approve)
        finally:
            # Here it outlasts the call, which a slow commit can get cut off as if by an outage.
            if may_be_stored:
                await make_change_in(ctx, ctx.organization_id, announce)

    async def announce(change: Change) -> None:
        # Makes every process forget that it has seen these keys refused.
        change.invalidated.append(ctx.organization_id)

    await database.transaction(write, seconds=_WRITING_SECONDS, commit_within=commit_under_lock)


async def _check_again(ctx: Context, change: Change, keys: list[KeyRecord], checked_for: Caller) -> None:
    """Check what a change could have made untrue since `_checked`: owners, personas, caps, and the caller."""
    checker = KeyChecker(ctx, change.session)
    await checker.preload(keys)
    is_same_caller = (ctx.caller.key, ctx.caller.owner) == (checked_for.key, checked_for.owner)
    async for index, key in ctx.share.paced(enumerate(keys)):
        try:
            await (checker.check_references(key) if is_same_caller else checker.check(key))
        except ApiError as error:
            raise invalid_input(_as_issues(error, index)) from None
    await require_under_key_caps(change, keys)


async def _checked(ctx: Context, rows: Sequence[object]) -> tuple[list[KeyRecord], dict[str, int]]:
    """Turn the rows into keys and their remaining calls by id, or refuse with the faults of every row."""
    remaining: dict[str, int] = {}
    drafts: dict[int, KeyRecord] = {}
    issues: list[Issue] = []
    async for index, raw in ctx.share.paced(enumerate(rows)):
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
    taken = await _taken(ctx, (key.lookup for key in keys), None)
    await checker.preload(keys)
    async for index, key in ctx.share.paced(drafts.items()):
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


async def _taken(ctx: Context, lookups: Iterable[str], session: Session | None) -> dict[str, str]:
    """What to say of each lookup that a stored key has."""
    keys = TenantCollection(
        ctx.runtime.database[KEYS], {"organization_id": ctx.organization_id}, session=session
    )
    stored = await keys.aggregate({"lookups": {"$in": list(lookups)}}, [{"$project": {"lookups": True}}])
    return {lookup: "A key with this hash exists already" for key in stored for lookup in key["lookups"]}


def _hash_issue(index: int, message: str) -> Issue:
    return Issue(path=["keys", index, "hash"], message=message)


def _as_issues(error: ApiError, index: int) -> list[Issue]:
    field = [error.details["field"]] if "field" in error.details else []
    issues = error.details.get("issues") or [{"path": field, "message": error.message}]
    return [Issue(path=["keys", index, *issue["path"]], message=issue["message"]) for issue in issues]
