"""Reading the audit log and the usage counts."""

from datetime import timedelta

from schemas.activity import AuditEvent, AuditFilter, Usage, UsageBucket, UsageRequest
from schemas.base import Page
from schemas.errors import invalid_field
from server.audit import AUDIT
from server.rpc.context import Context
from server.services.change import changes_of
from server.services.keys.access import require_key, visible_keys
from server.store.database import Document
from server.store.ids import first_id_at, now
from server.store.tenant import TenantCollection, with_id
from server.usage.store import USAGE

_MOST_BUCKETS = 20_000
_DIMENSIONS = {"key": "key_id", "procedure": "procedure", "outcome": "outcome"}


async def _history(ctx: Context, collection: str) -> TenantCollection:
    """Return the caller's part of the audit log or the usage counts.

    A live caller sees both environments' history, as it sees both environments' keys.
    """
    await ctx.runtime.usage.flush(ctx.organization_id)
    return TenantCollection(
        ctx.runtime.database[collection],
        {"organization_id": ctx.organization_id},
        visible={"environment": "test"} if ctx.environment == "test" else None,
    )


def event_filter(request: AuditFilter) -> Document:
    wanted = {"action": request.action, "target_id": request.target_id, "actor.id": request.actor_id}
    where: Document = {name: value for name, value in wanted.items() if value}
    times = {"$gte": request.since, "$lt": request.until}
    if span := {operator: first_id_at("evt", moment) for operator, moment in times.items() if moment}:
        where["_id"] = span
    return where


def event_fields(event: Document) -> Document:
    """A stored event, ready for an output model."""
    return {"request_id": None, "reason": None, "count": 1} | with_id(event) | {"changes": changes_of(event)}


async def list_events(ctx: Context, request: AuditFilter) -> Page[AuditEvent]:
    where = event_filter(request) | {"operator_only": None}
    found, cursor = await (await _history(ctx, AUDIT)).page(request, where, newest_first=True)
    events = [AuditEvent.model_validate(event_fields(each)) async for each in ctx.share.paced(found)]
    return Page[AuditEvent](items=events, next_cursor=cursor)


async def get_usage(ctx: Context, request: UsageRequest) -> Usage:
    until = request.until or now() + timedelta(milliseconds=1)
    since = request.since or until - timedelta(days=1 if request.interval == "hour" else 30)
    if since > until:
        raise invalid_field("since", "Give a time before `until`")
    since = since.replace(
        hour=since.hour if request.interval == "hour" else 0, minute=0, second=0, microsecond=0
    )

    where: Document = {"hour": {"$gte": since, "$lt": until}}
    if request.procedure:
        where["procedure"] = request.procedure
    if request.key_id:
        where["key_id"] = (await require_key(ctx, request.key_id)).id
    elif ctx.role != "admin":
        where["key_id"] = {"$in": [key["_id"] for key in await visible_keys(ctx).find()]}

    group: Document = {"start": {"$dateTrunc": {"date": "$hour", "unit": request.interval}}}
    group |= {field: f"${field}" for name, field in _DIMENSIONS.items() if name in request.group_by}
    sums = {"count": {"$sum": "$count"}, "refused": {"$sum": {"$cond": ["$refused", "$count", 0]}}}
    stages: list[Document] = [
        {"$group": {"_id": group, **sums}},
        {"$sort": {"_id": 1}},
        {"$limit": _MOST_BUCKETS + 1},
    ]
    rows = await (await _history(ctx, USAGE)).aggregate(where, stages)
    if len(rows) > _MOST_BUCKETS:
        raise invalid_field(
            "groupBy", f"That is over {_MOST_BUCKETS} buckets. Group by less, or ask for less time"
        )
    items = [
        UsageBucket.model_validate(dict.fromkeys(_DIMENSIONS.values()) | row["_id"] | row)
        async for row in ctx.share.paced(rows)
    ]
    return Usage(
        interval=request.interval,
        since=since,
        until=until,
        total=sum(item.count for item in items),
        refused=sum(item.refused for item in items),
        items=items,
    )
