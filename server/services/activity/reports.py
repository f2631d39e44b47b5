"""Reading the audit log."""

import re

from schemas.activity import AuditEvent, AuditFilter, AuditValue, AuditValuesRequest
from schemas.base import Page
from server.audit import AUDIT
from server.rpc.context import Context
from server.services.admin_transaction import changes_of
from server.store.database import Document
from server.store.ids import first_id_at
from server.store.tenant import TenantCollection, with_id

# Where an event has each filter's value, and that value's name.
_FILTERS = {
    "action": ("action", "action"),
    "targetId": ("target_id", "target_name"),
    "actorId": ("actor.id", "actor.name"),
}


async def history(ctx: Context, collection: str) -> TenantCollection:
    """Return the caller's part of the audit log or the usage counts.

    A live caller sees both environments' history, as it sees both environments' keys. A key that is
    bound to a persona sees nothing of another, or of its sources.
    """
    await ctx.runtime.usage.flush(ctx.organization_id)
    visible: Document = {"environment": "test"} if ctx.environment == "test" else {}
    if ctx.persona_id and collection == AUDIT:
        visible["about_persona"] = {"$in": [None, ctx.persona_id]}
    return TenantCollection(
        ctx.runtime.database[collection],
        {"organization_id": ctx.organization_id},
        visible=visible,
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
    found, cursor = await (await history(ctx, AUDIT)).page(request, where, newest_first=True)
    events = [AuditEvent.model_validate(event_fields(each)) async for each in ctx.slots.paced(found)]
    return Page[AuditEvent](items=events, next_cursor=cursor)


async def list_values(ctx: Context, request: AuditValuesRequest) -> list[AuditValue]:
    """Find what a filter can be set to. It reads one event for each value, however long the log is."""
    field, name = _FILTERS[request.field]
    latest = {"name": f"${name}", "event": "$_id", "operator_only": "$operator_only"}
    search = request.search or ""
    holds = {"$regex": re.escape(search), "$options": "i"}
    is_exact = {"$eq": [{"$strcasecmp": ["$name", {"$literal": search}]}, 0]}
    stages: list[Document] = [
        # In an index's order and with no further filter, MongoDB skips from one value to the next.
        {"$sort": {"organization_id": -1, field: -1, "_id": -1}},
        {"$group": {"_id": f"${field}", **{label: {"$first": path} for label, path in latest.items()}}},
        {"$match": {"_id": {"$ne": None}, "$or": [{"name": holds}, {"_id": search}]}},
        {"$set": {"is_exact": is_exact}},
        {"$sort": {"is_exact": -1, "event": -1}},
        {"$limit": request.limit},
    ]
    events = await history(ctx, AUDIT)
    return [
        AuditValue(value=row["_id"], name=row["name"])
        for row in await events.aggregate({}, stages)
        if not row["operator_only"] or await events.find({field: row["_id"], "operator_only": None}, limit=1)
    ]
