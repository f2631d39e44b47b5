"""Lists of keys: all of them, or a sorted page with a total."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import Any

from schemas.base import format_time
from schemas.keys import KeyListRequest, KeyPage, KeySearch, KeySort
from server.auth.key_ends import SOON, earliest, secret_ends_at
from server.auth.records import KeyRecord, OrganizationRecord
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.services.keys.deadlines import secret_end_expression, secret_ended_by
from server.services.keys.filters import in_state, lookup_named_by, matching, starting_with
from server.services.keys.ranking import Ranking, scan
from server.services.keys.views import describe_all, dump_all, pending_disable_at
from server.store.database import Document
from server.store.ids import now
from server.usage.store import KeyUsage

_AFTER_EVERY_TIME = "never"


async def list_keys(ctx: Context, request: KeyListRequest) -> AsyncIterator[list[dict[str, Any]]]:
    """Yield the keys in slices, since there may be any number of them."""
    where = await matching(ctx, request, include_revoked=request.include_revoked)
    if request.after:
        where["_id"] = {"$lt" if request.newest_first else "$gt": request.after}
    found = visible_keys(ctx).slices(where, limit=request.limit, newest_first=request.newest_first)
    async for documents, _ in found:
        yield await dump_all(ctx, documents)


async def search(ctx: Context, request: KeySearch) -> KeyPage:
    names_a_secret = bool(request.search and lookup_named_by(ctx, request.search))
    where = await matching(ctx, request, include_revoked=request.include_revoked or names_a_secret)
    ranking: Ranking[str] = Ranking(
        request.sort, request.cursor, request.limit, descending=request.descending
    )
    organization, parts = ctx.caller.organization, [where]
    if request.starts:
        parts.append(starting_with(ctx, request.starts))
    goes_by_end = request.expiring_soon or request.sort == "expiresAt"
    may_be_disabled = goes_by_end and bool(organization.unused_steps)
    if request.expiring_soon:
        parts.append(await in_state(ctx, "active"))
        if not may_be_disabled:
            parts.append({"$or": secret_ended_by(organization, now() + SOON)})
    goes_by_use = may_be_disabled or request.unused_for_days or request.sort == "lastUsedAt"
    await (_rank_by_use if goes_by_use else _rank_in_database)(ctx, request, {"$and": parts}, ranking)
    ids, cursor = ranking.page()
    found = await visible_keys(ctx).find({"_id": {"$in": ids}})
    found.sort(key=lambda document: ids.index(document["_id"]))
    return KeyPage(items=await describe_all(ctx, found), next_cursor=cursor, total=ranking.total)


async def _rank_in_database(ctx: Context, request: KeySearch, where: Document, ranking: Ranking[str]) -> None:
    """Count and sort in one pass. Each key gets the position that `_sorts_as` would give it."""
    end = {"date": secret_end_expression(ctx.caller.organization), "onNull": _AFTER_EVERY_TIME}
    value = {"name": {"$toLower": "$name"}, "expiresAt": {"$dateToString": end}}.get(
        request.sort, {"$literal": ""}
    )
    direction, beyond = (-1, "$lt") if request.descending else (1, "$gt")
    page: list[Document] = [{"$sort": {"value": direction, "_id": direction}}, {"$limit": request.limit + 1}]
    if ranking.after:
        last, last_id = ranking.after
        page.insert(
            0, {"$match": {"$or": [{"value": {beyond: last}}, {"value": last, "_id": {beyond: last_id}}]}}
        )
    stages: list[Document] = [
        {"$project": {"value": value}},
        {"$facet": {"page": page, "all": [{"$count": "keys"}]}},
    ]
    (found,) = await visible_keys(ctx).aggregate(where, stages)
    for row in found["page"]:
        ranking.add((row["value"], row["_id"]), row["_id"])
    ranking.total = sum(row["keys"] for row in found["all"])


async def _rank_by_use(ctx: Context, request: KeySearch, where: Document, ranking: Ranking[str]) -> None:
    organization, soon = ctx.caller.organization, now() + SOON
    idle_from = now() - timedelta(days=request.unused_for_days) if request.unused_for_days else None
    old_enough = {"created_at": {"$lte": idle_from}} if idle_from else {}
    async for key, usage in scan(ctx, where | old_enough, with_usage=True):
        if idle_from and usage.last_used_at and usage.last_used_at > idle_from:
            continue
        if request.expiring_soon and (stops_at := _first_end(key, organization, usage)) and stops_at > soon:
            continue
        ranking.add((_sorts_as(request.sort, key, organization, usage), key.id), key.id)


def _first_end(key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> datetime | None:
    return earliest(secret_ends_at(key, organization, False), pending_disable_at(key, organization, usage))


def _sorts_as(sort: KeySort, key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> str:
    def text(moment: datetime | None, otherwise: str) -> str:
        return format_time(moment) if moment else otherwise

    match sort:
        case "name":
            # As MongoDB does it, for ASCII letters alone.
            return key.name.encode().lower().decode()
        case "expiresAt":
            return text(_first_end(key, organization, usage), _AFTER_EVERY_TIME)
        case "lastUsedAt":
            return text(usage.last_used_at, "")
        case "createdAt":
            return ""
