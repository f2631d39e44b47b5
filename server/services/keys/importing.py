"""Taking in keys that another system issued."""

import asyncio
from dataclasses import replace

from pydantic import ValidationError

from schemas.errors import ApiError, Issue, invalid_input
from schemas.key_import import ImportedKey, ImportRequest, ImportResult
from schemas.validation import issues_of
from server.auth.hashing import IMPORTED
from server.auth.key_format import imported_lookup
from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.change import Change, make_change
from server.services.fresh_proof import throttle_new_secrets
from server.services.keys.lifecycle import add_keys
from server.services.keys.rules import KeyChecker, draft_key, require_under_key_caps

_ROWS_BETWEEN_PAUSES = 200
_ISSUES_A_ROW = 5


async def import_keys(ctx: Context, request: ImportRequest) -> ImportResult:
    if not request.dry_run:
        await throttle_new_secrets(ctx)

    async def work(change: Change) -> ImportResult:
        # Expired rows count against no cap, so without this anyone could store thousands at a time.
        most = change.organization.max_keys_per_owner
        if ctx.role != "admin" and len(request.keys) > most:
            raise ApiError(
                "KEY_LIMIT_REACHED",
                f"Only an admin may import over {most} keys at once.",
                setting="maxKeysPerOwner",
            )
        keys = await _checked(ctx, change, request.keys)
        await require_under_key_caps(change, keys)
        if request.dry_run:
            return ImportResult(imported=len(keys), dry_run=True, ids=[])
        await add_keys(change, keys, "key.imported")
        await change.update_organization(has_imported_keys=True)
        # Also makes every process forget that it has seen these keys refused.
        change.invalidated.append(ctx.organization_id)
        return ImportResult(imported=len(keys), dry_run=False, ids=[key.id for key in keys])

    return await make_change(ctx, work)


async def _checked(ctx: Context, change: Change, rows: list[ImportedKey]) -> list[KeyRecord]:
    lookups = [imported_lookup(ctx.organization_id, row.hash) for row in rows if isinstance(row, ImportedKey)]
    stored = await change.keys.find({"lookups": {"$in": lookups}})
    taken = {lookup: "A key with this hash exists already" for key in stored for lookup in key["lookups"]}
    checker = KeyChecker(ctx, change)
    keys: list[KeyRecord] = []
    issues: list[Issue] = []
    for index, row in enumerate(rows):
        if index % _ROWS_BETWEEN_PAUSES == 0:
            await asyncio.sleep(0)
        if isinstance(row, ValidationError):
            issues += issues_of(row, ("keys", index))[:_ISSUES_A_ROW]
            continue
        lookup = imported_lookup(ctx.organization_id, row.hash)
        if lookup in taken:
            issues.append(Issue(path=["keys", index, "hash"], message=taken[lookup]))
        taken.setdefault(lookup, f"This hash is also in row {index}")
        keys.append(replace(draft_key(ctx, row), lookup=lookup, hash=IMPORTED + row.hash))
        try:
            await checker.check(keys[-1])
        except ApiError as error:
            issues += _as_issues(error, index)
    if issues:
        raise invalid_input(issues)
    return keys


def _as_issues(error: ApiError, index: int) -> list[Issue]:
    field = [error.details["field"]] if "field" in error.details else []
    issues = error.details.get("issues") or [{"path": field, "message": error.message}]
    return [Issue(path=["keys", index, *issue["path"]], message=issue["message"]) for issue in issues]
