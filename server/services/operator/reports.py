"""Usage and audit events over all organizations."""

from datetime import UTC, datetime, timedelta
from typing import Any

from schemas.base import Page
from schemas.errors import invalid_field
from schemas.operator import (
    BillingBucket,
    BillingRequest,
    BusiestTenantsRequest,
    BusyTenant,
    OperatorAuditEvent,
    OperatorAuditFilter,
)
from server.audit import AUDIT
from server.auth.records import KEYS, OPERATOR_ID, ORGANIZATIONS
from server.services.activity.reports import event_fields, event_filter
from server.store.cursors import decode_cursor, encode_cursor, invalid_cursor
from server.store.database import Database, Document
from server.store.ids import now
from server.store.tenant import TenantCollection
from server.usage.billing import BILLING, LARGEST_EXACT, SUMS
from server.usage.buckets import bucket_around, report_start

_DEFAULT_DAYS = {"hour": 1, "day": 30, "month": 365}
# A page reads about this many hours of organizations, and always whole buckets.
_DOCUMENTS_A_PAGE = 50_000
_RANKED = ("count", "refused", "units")
_CALL = {"$split": ["$calls.k", " "]}
_DIMENSIONS: dict[str, Any] = {
    "organization": "$organization_id",
    "procedure": {"$replaceAll": {"input": {"$last": _CALL}, "find": "/", "replacement": "."}},
    "environment": {"$first": _CALL},
}


async def list_events(database: Database, request: OperatorAuditFilter) -> Page[OperatorAuditEvent]:
    tenant = {"organization_id": request.organization_id} if request.organization_id else {}
    events = TenantCollection(database[AUDIT], tenant)
    found, cursor = await events.page(request, event_filter(request), newest_first=True)
    items = [OperatorAuditEvent.model_validate(event_fields(each)) for each in found]
    actors = {"organization_id": OPERATOR_ID, "_id": {"$in": [item.actor.id for item in items]}}
    names = {key["_id"]: key["name"] async for key in database[KEYS].find(actors, ["name"])}
    for item in items:
        item.operator_key_name = names.get(item.actor.id)
        item.organization_id = None if item.organization_id == OPERATOR_ID else item.organization_id
    return Page[OperatorAuditEvent](items=items, next_cursor=cursor)


async def get_usage(database: Database, request: BillingRequest) -> Page[BillingBucket]:
    """One page of buckets, in order of start, organization, procedure and environment."""
    interval = request.interval
    until = request.until or now() + timedelta(milliseconds=1)
    since = request.since or until - timedelta(days=_DEFAULT_DAYS[interval])
    if since > until:
        raise invalid_field("since", "Give a time before `until`")
    first = _read_cursor(request.cursor) if request.cursor else None
    since = report_start(since, interval)
    if first:
        since = max(since, first["start"])
    tenant = {"organization_id": request.organization_id} if request.organization_id else {}
    hours = database[BILLING].find(
        tenant | {"hour": {"$gte": since, "$lt": until}}, {"hour": True, "_id": False}
    )
    far = await hours.sort("hour").skip(_DOCUMENTS_A_PAGE).to_list(1)
    horizon = min(bucket_around(far[0]["hour"], interval)[1], until) if far else until

    stages = [{"$match": tenant | {"hour": {"$gte": since, "$lt": horizon}}}, *_summing(request)]
    if first:
        stages.append({"$match": {"$expr": {"$gte": ["$_id", {"$literal": first}]}}})
    stages += [{"$sort": {"_id": 1}}, {"$limit": request.limit + 1}]
    rows = await database[BILLING].aggregate(stages).to_list(None)

    cursor = None
    if len(rows) > request.limit:
        cursor = _cursor(rows[request.limit]["_id"])
    elif horizon < until:
        cursor = _cursor({"start": horizon})
    return Page[BillingBucket](items=list(map(_bucket, rows[: request.limit])), next_cursor=cursor)


async def busiest(database: Database, request: BusiestTenantsRequest) -> list[BusyTenant]:
    since = bucket_around(now() - timedelta(hours=request.hours - 1), "hour")[0]
    stages: list[Document] = [
        {"$match": {"hour": {"$gte": since}}},
        {"$group": {"_id": "$organization_id", **{name: {"$sum": f"${name}"} for name in _RANKED}}},
        {"$match": {request.by: {"$gt": 0}}},
        {"$sort": {request.by: -1, "_id": 1}},
        {"$limit": request.limit},
    ]
    rows = await database[BILLING].aggregate(stages).to_list(None)
    named = database[ORGANIZATIONS].find({"_id": {"$in": [row["_id"] for row in rows]}}, ["name"])
    names = {each["_id"]: each["name"] async for each in named}
    return [
        BusyTenant(
            organization_id=row["_id"],
            name=names.get(row["_id"]),
            **{name: min(int(row[name]), LARGEST_EXACT) for name in _RANKED},
        )
        for row in rows
    ]


def _summing(request: BillingRequest) -> list[Document]:
    group: Document = {"start": {"$dateTrunc": {"date": "$hour", "unit": request.interval}}}
    group |= {name: value for name, value in _DIMENSIONS.items() if name in request.group_by}
    if set(request.group_by) <= {"organization"}:
        return [{"$group": {"_id": group, **{name: {"$sum": f"${name}"} for name in SUMS}}}]
    return [
        {"$set": {"calls": {"$objectToArray": "$calls"}}},
        {"$unwind": "$calls"},
        {"$group": {"_id": group, **{name: {"$sum": f"$calls.v.{name}"} for name in SUMS}}},
    ]


def _bucket(row: Document) -> BillingBucket:
    labels = dict.fromkeys(_DIMENSIONS) | row["_id"]
    sums = {name: min(int(row[name]), LARGEST_EXACT) for name in SUMS}
    return BillingBucket.model_validate(labels | sums | {"organization_id": labels["organization"]})


def _cursor(group: Document) -> str:
    """Name the first bucket of the next page. A start alone sorts before all of its buckets."""
    return encode_cursor(group | {"start": int(group["start"].timestamp())})


def _read_cursor(cursor: str) -> Document:
    group = decode_cursor(cursor)
    try:
        start = datetime.fromtimestamp(group["start"], UTC)
        return {"start": start} | {name: str(group[name]) for name in _DIMENSIONS if name in group}
    except (ValueError, LookupError, TypeError, OverflowError, OSError):
        raise invalid_cursor() from None
