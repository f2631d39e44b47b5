"""Reading the usage counts, and a key's failed calls.

A report adds the unsaved counts of its own process, for up to 2,000 keys, but not those of other processes.
"""

from datetime import datetime, timedelta

from schemas.activity import (
    CallCounts,
    FailedCall,
    Interval,
    KeyCounts,
    TopKeys,
    TopKeysRequest,
    Usage,
    UsageBucket,
    UsageRequest,
    UsageSummary,
    UsageSummaryRequest,
)
from schemas.errors import ApiError, invalid_field
from server.auth.caller import Caller
from server.rpc.context import Context
from server.services.activity.reports import history
from server.services.keys.access import require_key, visible_keys
from server.store.database import Document
from server.store.ids import now
from server.store.tenant import TenantCollection
from server.usage.buckets import report_start
from server.usage.failures import FAILURES
from server.usage.rollups import Kind, aggregate_usage, summed_by
from server.usage.store import USAGE
from server.usage.tally import OPTIONAL_SUMS, SUCCESSES

_MOST_BUCKETS = 20_000
_DIMENSIONS = {"key": "key_id", "procedure": "procedure", "outcome": "outcome"}
_HAS_FAILED = {"$not": {"$or": ["$refused", {"$in": ["$outcome", SUCCESSES]}]}}
_SUMS = {
    "count": {"$sum": "$count"},
    "refused": {"$sum": {"$cond": ["$refused", "$count", 0]}},
    "failed": {"$sum": {"$cond": [_HAS_FAILED, "$count", 0]}},
    **{name: {"$sum": f"${name}"} for name in OPTIONAL_SUMS},
}


async def get_usage(ctx: Context, request: UsageRequest) -> Usage:
    since, until = _period(request.since, request.until, request.interval)
    group: Document = {"start": _bucket_start(request.interval)}
    group |= {field: f"${field}" for name, field in _DIMENSIONS.items() if name in request.group_by}
    stages: list[Document] = [
        {"$group": {"_id": group, **_SUMS}},
        {"$sort": {"_id": 1}},
        {"$limit": _MOST_BUCKETS + 1},
    ]
    kind: Kind | None = "procedures" if request.interval == "day" and "key" not in request.group_by else None
    rows = await _aggregate(ctx, (since, until), stages, kind, request.procedure, request.key_id)
    if len(rows) > _MOST_BUCKETS:
        raise _too_many_buckets("groupBy", "Group by less")
    items = [
        UsageBucket.model_validate(dict.fromkeys(_DIMENSIONS.values()) | row["_id"] | row)
        async for row in ctx.slots.paced(rows)
    ]
    return Usage(
        interval=request.interval,
        since=since,
        until=until,
        total=sum(item.count for item in items),
        refused=sum(item.refused for item in items),
        failed=sum(item.failed for item in items),
        units=sum(item.units for item in items),
        prompt_tokens=sum(item.prompt_tokens for item in items),
        completion_tokens=sum(item.completion_tokens for item in items),
        items=items,
    )


async def summarize(ctx: Context, request: UsageSummaryRequest) -> UsageSummary:
    """Add the period up three ways, in one pass over its rows."""
    since, until = _period(request.since, request.until, request.interval)
    labels = {name: f"${name}" for name in ("hour", "procedure", "outcome", "refused")}

    def by(name: str, value: object, order: Document) -> list[Document]:
        return [
            {"$group": {"_id": value, **_SUMS}},
            {"$sort": order},
            {"$limit": _MOST_BUCKETS + 1},
            {"$set": {name: "$_id"}},
        ]

    ways = {
        "buckets": by("start", _bucket_start(request.interval), {"_id": 1}),
        "procedures": by("procedure", "$procedure", {"count": -1, "_id": 1}),
        "outcomes": by("outcome", "$outcome", {"count": -1, "_id": 1}),
    }
    stages: list[Document] = [
        # The keys are summed first, which leaves the slower stages few rows.
        *summed_by(labels),
        {"$facet": ways},
    ]
    kind: Kind | None = "procedures" if request.interval == "day" else None
    (found,) = await _aggregate(ctx, (since, until), stages, kind, request.procedure, request.key_id)
    if len(found["buckets"]) > _MOST_BUCKETS:
        raise _too_many_buckets("interval", "Count by the day")
    totals = {name: sum(row[name] for row in found["outcomes"]) for name in CallCounts.model_fields}
    await ctx.slots.yield_to_others()
    days = ctx.runtime.settings.usage_retention_days
    return UsageSummary(
        interval=request.interval, since=since, until=until, retention_days=days, **totals, **found
    )


async def top_keys(ctx: Context, request: TopKeysRequest) -> TopKeys:
    since, until = _period(request.since, request.until, "hour")
    score = "$count" if request.by == "calls" else {"$add": ["$refused", "$failed"]}
    first = [{"$sort": {"score": -1, "_id": 1}}, {"$limit": request.limit}]
    stages: list[Document] = [
        {"$group": {"_id": "$key_id", **_SUMS}},
        {"$set": {"score": score}},
        {"$match": {"score": {"$gt": 0}}},
        {"$facet": {"first": first, "all": [{"$count": "keys"}]}},
    ]
    kind: Kind | None = None if request.procedure else "keys"
    (ranking,) = await _aggregate(ctx, (since, until), stages, kind, request.procedure)

    counts = {row["_id"]: row for row in ranking["first"]}
    keys = {key["_id"]: key for key in await visible_keys(ctx).find({"_id": {"$in": list(counts)}})}
    hidden = {} if _may_read_keys(ctx.caller) else {"name": None}
    items = [
        KeyCounts.model_validate(keys[each] | row | hidden | {"key_id": each})
        for each, row in counts.items()
        if each in keys
    ]
    key_count = sum(row["keys"] for row in ranking["all"])
    return TopKeys(since=since, until=until, key_count=key_count, items=items)


async def list_failures(ctx: Context, key_id: str) -> list[FailedCall]:
    key = await require_key(ctx, key_id)
    await ctx.runtime.usage.flush_keys([key.id])
    failures = TenantCollection(ctx.runtime.database[FAILURES], {"organization_id": ctx.organization_id})
    calls = [
        FailedCall(reason=row["reason"], refused=row["refused"], **call)
        for row in await failures.aggregate({"key_id": key.id}, [])
        for call in row["calls"]
    ]
    return sorted(calls, key=lambda call: (call.at, call.request_id), reverse=True)


def _may_read_keys(caller: Caller) -> bool:
    is_tenants_key = caller.key and not caller.is_operator
    return caller.holds("keys:read") and (caller.organization.keys_may_manage_keys or not is_tenants_key)


def _period(since: datetime | None, until: datetime | None, interval: Interval) -> tuple[datetime, datetime]:
    """Fill in the defaults, and find where the report starts."""
    until = until or now() + timedelta(milliseconds=1)
    since = since or until - timedelta(days=1 if interval == "hour" else 30)
    if since > until:
        raise invalid_field("since", "Give a time before `until`")
    return report_start(since, interval), until


async def _aggregate(
    ctx: Context,
    period: tuple[datetime, datetime],
    stages: list[Document],
    kind: Kind | None,
    procedure: str | None,
    key_id: str | None = None,
) -> list[Document]:
    """Run `stages` on the rows that the caller may see. `kind` names the rollups that have all they read."""
    usage = await history(ctx, USAGE)
    where: Document = {"procedure": procedure} if procedure else {}
    if key_id:
        where["key_id"] = (await require_key(ctx, key_id)).id
    elif ctx.role != "admin":
        own = await visible_keys(ctx).aggregate({}, [{"$project": {"_id": True}}])
        where["key_id"] = {"$in": [key["_id"] for key in own]}
    elif kind and ctx.environment == "live":
        # Only for a caller who sees every key, since a rollup mixes them.
        database, stages = ctx.runtime.database, [{"$match": where}, *stages]
        return await aggregate_usage(database, ctx.organization_id, kind, period, stages)
    return await usage.aggregate(where | {"hour": {"$gte": period[0], "$lt": period[1]}}, stages)


def _bucket_start(interval: Interval) -> Document:
    return {"$dateTrunc": {"date": "$hour", "unit": interval}}


def _too_many_buckets(field: str, advice: str) -> ApiError:
    return invalid_field(field, f"That is over {_MOST_BUCKETS} buckets. {advice}, or ask for less time")
