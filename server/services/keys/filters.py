"""What a list of keys is narrowed by, as database filters."""

import re

from schemas.errors import not_found
from schemas.keys import KeyListRequest, KeySearch, KeyState
from server.auth import key_format
from server.auth.records import MEMBERS
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.services.keys.deadlines import in_grace_at, secret_ended_by
from server.services.keys.staging import wait_for_import
from server.store.database import Document
from server.store.ids import now
from server.store.tenant import TenantCollection

_START_OF_A_HASH = re.compile(r"sha256:([0-9a-fA-F]{16,64})")
_OWNERS_A_QUERY = 2000


def lookup_named_by(ctx: Context, search: str) -> str | None:
    """The lookup of the one secret that the text stands for, if it is a key's start or that of a hash."""
    if hashed := _START_OF_A_HASH.fullmatch(search.strip()):
        return key_format.imported_lookup(ctx.organization_id, hashed[1].lower())
    return key_format.lookup_in_start(search.strip())


def _found_by(ctx: Context, search: str) -> Document:
    holds = {"$regex": re.escape(search), "$options": "i"}
    named: list[Document] = [{field: holds} for field in ("name", "start", "previous_start", "_id")]
    return {"$or": named + _by_lookup(ctx, search)}


def _by_lookup(ctx: Context, text: str) -> list[Document]:
    lookup = lookup_named_by(ctx, text)
    if not lookup:
        return []
    # An earlier release kept only the start of an old secret that it dropped.
    by_start = {"previous_start": {"$regex": f"_{re.escape(lookup)}$"}}
    return [{"lookups": lookup}, {"dropped_lookup": lookup}, by_start]


def starting_with(ctx: Context, starts: list[str]) -> Document:
    """The filter for the keys that secrets with these starts may belong to."""
    holds = {"$regex": "|".join(map(re.escape, starts))}
    by_lookup = [way for start in starts for way in _by_lookup(ctx, start)]
    return {"$or": [{"start": holds}, {"previous_start": holds}, *by_lookup]}


def _members(ctx: Context) -> TenantCollection:
    return TenantCollection(ctx.runtime.database[MEMBERS], {"organization_id": ctx.organization_id})


async def _owned_by(ctx: Context, owner_id: str) -> Document:
    if owner_id == "none":
        return {"owner_id": None}
    where = {"owner_id": owner_id}
    if not (await _members(ctx).get(owner_id) or await visible_keys(ctx).find(where, limit=1)):
        raise not_found("member", field="ownerId")
    return where


async def _blocked_owners(ctx: Context) -> list[str]:
    """Those who own a key and may not use it. A removed member is known only from their keys."""
    owned = {"revoked_at": None, "owner_id": {"$ne": None}}
    owners = [
        row["_id"] for row in await visible_keys(ctx).aggregate(owned, [{"$group": {"_id": "$owner_id"}}])
    ]
    blocked = set(owners)
    for start in range(0, len(owners), _OWNERS_A_QUERY):
        able = {"_id": {"$in": owners[start : start + _OWNERS_A_QUERY]}, "active": True, "anonymous": False}
        blocked -= {row["_id"] for row in await _members(ctx).aggregate(able, [{"$project": {"_id": True}}])}
    return list(blocked)


async def in_state(ctx: Context, state: KeyState) -> Document:
    """The filter for what `views.state_of` says, except that `active` takes in `rotating`."""
    organization, moment = ctx.caller.organization, now()
    ended = secret_ended_by(organization, moment)
    if state == "revoked":
        return {"revoked_at": {"$ne": None}}
    if state == "expired":
        return {"revoked_at": None, "$or": ended}
    where: Document = {"revoked_at": None, "$nor": ended, "enabled": state != "disabled"}
    if state != "disabled":
        where["owner_id"] = {"$in" if state == "blocked" else "$nin": await _blocked_owners(ctx)}
    return {"$and": [where, in_grace_at(organization, moment)]} if state == "rotating" else where


async def matching(ctx: Context, request: KeyListRequest | KeySearch, *, include_revoked: bool) -> Document:
    """The filter for the params that `apiKeys.list` and `apiKeys.search` share.

    It waits for an import that is under way. Whoever lists keys in order to revoke them must not miss some
    that are certain to arrive.
    """
    await wait_for_import(ctx)
    parts: list[Document] = [{} if include_revoked or request.state else {"revoked_at": None}]
    if request.state:
        parts.append(await in_state(ctx, request.state))
    if request.environment:
        parts.append({"environment": request.environment})
    if request.owner_id:
        parts.append(await _owned_by(ctx, request.owner_id))
    if request.search:
        parts.append(_found_by(ctx, request.search))
    return {"$and": parts}
