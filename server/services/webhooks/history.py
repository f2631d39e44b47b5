"""What an admin sees of an endpoint's deliveries, and the deliveries that an admin asks for.

A test or a redelivery also works on a disabled endpoint, but makes only one attempt there.
"""

import orjson

from schemas.base import Page
from schemas.errors import not_found
from schemas.event_types import TEST_EVENT
from schemas.webhooks import Delivery, DeliveryFilter, ListedWebhook, Redelivered, Redelivery
from server.auth.throttles import Throttle
from server.events.endpoints import WEBHOOKS, WebhookRecord
from server.events.event import Event
from server.events.outbox import entry
from server.rpc.context import Context
from server.services.webhooks import event_scopes
from server.services.webhooks.deliveries import (
    QUEUE_SLOTS,
    Deliveries,
    Queue,
    log_of,
    new_delivery,
    pending_again,
)
from server.services.webhooks.endpoints import require, view
from server.store.database import Document
from server.store.tenant import TenantCollection, with_id

REQUESTED = Throttle("webhook-requests", "tests and redeliveries", 30, 60)


def _endpoints(ctx: Context) -> TenantCollection:
    return TenantCollection(ctx.runtime.database[WEBHOOKS], {"organization_id": ctx.organization_id})


async def _managed(ctx: Context, webhook_id: str) -> WebhookRecord:
    endpoint = await require(_endpoints(ctx), webhook_id)
    event_scopes.require_to_manage(ctx, endpoint)
    return endpoint


def _visible(ctx: Context) -> Document:
    """A log outlasts a change of its endpoint's events, or of the plan, so it may hold withheld events."""
    withheld = event_scopes.withheld(ctx)
    return {"type": {"$nin": list(withheld)}} if withheld else {}


def _delivery(row: Document) -> Delivery:
    shown = {"body": orjson.loads(row["body"]), "next_attempt_at": row["due_at"]}
    return Delivery.model_validate(with_id(row) | shown)


async def list_endpoints(ctx: Context) -> list[ListedWebhook]:
    return [
        await _with_health(ctx, WebhookRecord.from_document(each)) for each in await _endpoints(ctx).find()
    ]


async def _with_health(ctx: Context, endpoint: WebhookRecord) -> ListedWebhook:
    log = log_of(ctx.runtime.database, endpoint)
    latest: list[Document] = [{"$sort": {"attempted_at": -1}}, {"$limit": 1}]
    tried = await log.aggregate({"attempted_at": {"$type": "date"}}, latest)
    return ListedWebhook(
        **dict(view(endpoint)),
        pending=await log.count({"state": "pending"}),
        failed=await log.count({"state": "failed"}),
        dropped=endpoint.dropped,
        last_attempt=tried[0]["attempts"][-1] if tried else None,
    )


async def list_deliveries(ctx: Context, request: DeliveryFilter) -> Page[Delivery]:
    log = log_of(ctx.runtime.database, await _managed(ctx, request.id))
    # With every state named, the index on states serves too.
    states = [request.state] if request.state else list(QUEUE_SLOTS)
    found, cursor = await log.page(request, {"state": {"$in": states}} | _visible(ctx), newest_first=True)
    return Page[Delivery](items=[_delivery(row) async for row in ctx.slots.paced(found)], next_cursor=cursor)


async def send_test(ctx: Context, webhook_id: str) -> Delivery:
    endpoint, owner_id = await _managed(ctx, webhook_id), ctx.organization_id
    await REQUESTED.spend(ctx.runtime.limiter, owner_id)
    queue, event = (
        Queue(owner_id, endpoint.id, owner_id),
        Event(TEST_EVENT, owner_id, {"webhookId": endpoint.id}),
    )
    row = new_delivery(queue, entry(event, [endpoint.id])) | pending_again(is_requested=True)
    await Deliveries(ctx.runtime.database).add(queue, [row])
    ctx.runtime.outbox.has_work.set()
    return _delivery(row)


async def redeliver(ctx: Context, request: Redelivery) -> Redelivered:
    log = log_of(ctx.runtime.database, await _managed(ctx, request.id))
    states = ["failed", "pending"] if request.include_pending else ["failed"]
    where: Document = {"_id": request.delivery_id} if request.delivery_id else {"state": {"$in": states}}
    where |= _visible(ctx)
    count = await log.count(where)
    if request.delivery_id and not count:
        row = await log.get(request.delivery_id)
        if row and (scope := event_scopes.withheld(ctx).get(row["type"])):
            raise event_scopes.refusal(ctx, f"Sending {row['type']} again", scope)
        raise not_found("delivery")
    await REQUESTED.spend(ctx.runtime.limiter, ctx.organization_id)
    await log.update_all(where, {"$set": pending_again(is_requested=True)})
    ctx.runtime.outbox.has_work.set()
    return Redelivered(queued=count)
