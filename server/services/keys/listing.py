"""Lists of keys: all of them, or a sorted page with a total."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta

from schemas.base import format_time
from schemas.keys import ApiKey, KeyListRequest, KeyPage, KeySearch, KeySort
from server.auth.key_ends import SOON, earliest, secret_ends_at
from server.auth.records import KeyRecord, OrganizationRecord
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.services.keys.deadlines import secret_ended_by
from server.services.keys.filters import in_state, lookup_named_by, matching
from server.services.keys.ranking import Ranking, scan
from server.services.keys.views import describe_all, disable_at
from server.store.database import Document
from server.store.ids import now
from server.usage.store import KeyUsage

_AFTER_EVERY_TIME = "never"


async def list_keys(ctx: Context, request: KeyListRequest) -> AsyncIterator[list[ApiKey]]:
    """Yield the keys in slices, since there may be any number of them."""
    where = await matching(ctx, request, include_revoked=request.include_revoked)
    if request.after:
        where["_id"] = {"$lt" if request.newest_first else "$gt": request.after}
    found = visible_keys(ctx).slices(where, limit=request.limit, newest_first=request.newest_first)
    async for documents, _ in found:
        yield await describe_all(ctx, documents)


async def search(ctx: Context, request: KeySearch) -> KeyPage:
    names_a_secret = bool(request.search and lookup_named_by(ctx, request.search))
    where = await matching(ctx, request, include_revoked=request.include_revoked or names_a_secret)
    ranking: Ranking[str] = Ranking(
        request.sort, request.cursor, request.limit, descending=request.descending
    )
    if request.sort == "createdAt" and not (request.expiring_soon or request.unused_for_days):
        await _rank_in_database(ctx, request, where, ranking)
    else:
        await _rank_here(ctx, request, where, ranking)
    ids, cursor = ranking.page()
    found = await visible_keys(ctx).find({"_id": {"$in": ids}})
    found.sort(key=lambda document: ids.index(document["_id"]))
    return KeyPage(items=await describe_all(ctx, found), next_cursor=cursor, total=ranking.total)


async def _rank_in_database(ctx: Context, request: KeySearch, where: Document, ranking: Ranking[str]) -> None:
    keys = visible_keys(ctx)
    beyond = {"_id": {"$lt" if request.descending else "$gt": ranking.after[1]}} if ranking.after else {}
    stages: list[Document] = [
        {"$sort": {"_id": -1 if request.descending else 1}},
        {"$limit": request.limit + 1},
        {"$project": {"_id": True}},
    ]
    for row in await keys.aggregate(where | beyond, stages):
        ranking.add(("", row["_id"]), row["_id"])
    ranking.total = await keys.count(where)


async def _rank_here(ctx: Context, request: KeySearch, where: Document, ranking: Ranking[str]) -> None:
    organization, moment = ctx.caller.organization, now()
    soon, idle_from = moment + SOON, moment - timedelta(days=request.unused_for_days or 0)
    may_be_disabled = request.expiring_soon and bool(organization.unused_steps)
    parts = [where]
    if request.expiring_soon:
        parts.append(await in_state(ctx, "active"))
        if not may_be_disabled:
            parts.append({"$or": secret_ended_by(organization, soon)})
    if request.unused_for_days:
        parts.append({"created_at": {"$lte": idle_from}})
    with_usage = may_be_disabled or bool(request.unused_for_days) or request.sort == "lastUsedAt"
    async for key, usage in scan(ctx, {"$and": parts}, with_usage=with_usage):
        if request.unused_for_days and usage.last_used_at and usage.last_used_at > idle_from:
            continue
        if may_be_disabled:
            stops_at = earliest(
                secret_ends_at(key, organization, False), disable_at(key, organization, usage)
            )
            if stops_at and stops_at > soon:
                continue
        ranking.add((_sorts_as(request.sort, key, organization, usage), key.id), key.id)


def _sorts_as(sort: KeySort, key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> str:
    def text(moment: datetime | None, otherwise: str) -> str:
        return format_time(moment) if moment else otherwise

    match sort:
        case "name":
            return key.name.casefold()
        case "expiresAt":
            return text(secret_ends_at(key, organization, False), _AFTER_EVERY_TIME)
        case "lastUsedAt":
            return text(usage.last_used_at, "")
        case "createdAt":
            return ""
