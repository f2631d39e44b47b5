"""Making, changing and deleting endpoints. The operator's are those of the organization OPERATOR_ID."""

import difflib
from dataclasses import replace
from datetime import timedelta
from typing import Any

from schemas.errors import ApiError, invalid_field, not_found
from schemas.event_types import EVENT_TYPES, TENANT_EVENT_TYPES, TEST_EVENT
from schemas.webhooks import (
    DisabledReason,
    EventType,
    IssuedWebhook,
    NewWebhook,
    SecretRotation,
    Webhook,
    WebhookUpdate,
)
from server.auth.records import OPERATOR_ID
from server.events.endpoints import WEBHOOKS, WebhookRecord, change_log_name, matches
from server.rpc.context import Context
from server.rpc.describe.left_out import unused_event_types
from server.services.admin_transaction import SERVER, AdminTransaction, admin_transaction, command_transaction
from server.services.step_up_checks import require_step_up
from server.services.webhooks import event_scopes
from server.services.webhooks.deliveries import DELIVERIES, Deliveries, log_of
from server.services.webhooks.destinations import AddressGuard, masked, parse_url
from server.services.webhooks.signing import is_rotating, new_secret
from server.store.database import Database
from server.store.deletions import PURGES, schedule_purge
from server.store.ids import new_id, now
from server.store.tenant import TenantCollection

MOST_ENDPOINTS = 10

_AUDITED = ("origin", "events", "description", "include_test_events", "enabled", "disabled_reason")


def view(endpoint: WebhookRecord) -> Webhook:
    grace_ends_at = endpoint.previous_secret_expires_at if is_rotating(endpoint) else None
    shown = {"url": masked(endpoint.url), "previous_secret_expires_at": grace_ends_at}
    return Webhook.model_validate(endpoint.fields() | shown)


async def require(endpoints: TenantCollection, webhook_id: str) -> WebhookRecord:
    if found := await endpoints.get(webhook_id):
        return WebhookRecord.from_document(found)
    raise not_found("webhook")


def event_types(ctx: Context) -> list[EventType]:
    known = EVENT_TYPES if ctx.organization_id == OPERATOR_ID else TENANT_EVENT_TYPES
    unused = unused_event_types(ctx.runtime.api.app)
    declared = ctx.runtime.api.app.events
    return [
        *(EventType(type=each.name, description=each.about, scope=each.scope) for each in declared),
        *(EventType(type=name, description=text) for name, text in known.items() if name not in unused),
    ]


async def create(ctx: Context, request: NewWebhook) -> IssuedWebhook:
    require_step_up(ctx)
    _check_filters(ctx, request.events, kept=None)
    event_scopes.require_to_subscribe(ctx, request.events, kept=None)
    endpoint = WebhookRecord(
        id=new_id("whk"),
        organization_id=ctx.organization_id,
        secret=new_secret(),
        scopes=event_scopes.granted(ctx),
        **request.model_dump() | _destination(ctx, request.url),
    )

    async def work(tx: AdminTransaction) -> None:
        endpoints = tx.collection(WEBHOOKS)
        if await endpoints.count() >= MOST_ENDPOINTS:
            raise ApiError("WEBHOOK_LIMIT_REACHED", limit=MOST_ENDPOINTS)
        await endpoints.insert(endpoint.to_document())
        _record(tx, "webhook.created", endpoint, {}, _audited(endpoint))

    await admin_transaction(ctx, work)
    return IssuedWebhook(**dict(view(endpoint)), secret=endpoint.secret)


async def update(ctx: Context, request: WebhookUpdate) -> Webhook:
    async def work(tx: AdminTransaction) -> WebhookRecord:
        before, fields = await require(tx.collection(WEBHOOKS), request.id), request.given()
        _check_filters(ctx, request.events, kept=before.events)
        # A URL that is sent back as it was shown keeps its user and password.
        if fields.pop("url", None) not in (None, masked(before.url)):
            require_step_up(ctx)
            fields |= _destination(ctx, request.url)
        after = replace(before, **fields)
        # Whoever may delete an endpoint may turn it off.
        if after != replace(before, enabled=False):
            event_scopes.require_to_manage(ctx, before)
        if after.url != before.url:
            await event_scopes.require_to_move(ctx, log_of(tx.database, before))
        if after.url != before.url or "events" in fields:
            event_scopes.require_to_subscribe(ctx, after.events, kept=before.events)
            after.scopes = event_scopes.granted(ctx)
        if after.enabled:
            after.disabled_reason = None
        if after != before:
            moved = {"url_changed": True} if after.url != before.url else {}
            await _save(tx, "webhook.updated", before, after, **moved)
        return after

    endpoint = await admin_transaction(ctx, work)
    if request.enabled is False:
        # Too many rows for the transaction. After a crash here, the worker fails them when one falls due.
        await Deliveries(ctx.runtime.database).give_up(endpoint)
    return view(endpoint)


async def rotate_secret(ctx: Context, request: SecretRotation) -> IssuedWebhook:
    require_step_up(ctx)

    async def work(tx: AdminTransaction) -> WebhookRecord:
        before = await require(tx.collection(WEBHOOKS), request.id)
        event_scopes.require_to_manage(ctx, before)
        ends_at = now() + timedelta(seconds=request.grace_seconds) if request.grace_seconds else None
        previous = before.secret if ends_at else None
        after = replace(
            before, secret=new_secret(), previous_secret=previous, previous_secret_expires_at=ends_at
        )
        await _save(tx, "webhook.secretRotated", before, after, previous_secret_expires_at=ends_at)
        return after

    endpoint = await admin_transaction(ctx, work)
    return IssuedWebhook(**dict(view(endpoint)), secret=endpoint.secret)


async def delete(ctx: Context, webhook_id: str) -> None:
    async def work(tx: AdminTransaction) -> None:
        endpoints, owner_id = tx.collection(WEBHOOKS), tx.organization.id
        endpoint = await require(endpoints, webhook_id)
        await endpoints.take(webhook_id)
        own = {"organization_id": owner_id, "webhook_id": webhook_id}
        await schedule_purge(tx.database, owner_id, [DELIVERIES], own, tx.session)
        tx.woken.add(PURGES)
        _record(tx, "webhook.deleted", endpoint, _audited(endpoint), {})

    await admin_transaction(ctx, work)


async def disable(database: Database, endpoint: WebhookRecord, reason: DisabledReason) -> None:
    """Give up on an endpoint, unless it has been pointed elsewhere since the attempt that failed."""

    async def work(tx: AdminTransaction) -> bool:
        before = await require(tx.collection(WEBHOOKS), endpoint.id)
        if not before.enabled or before.url != endpoint.url:
            return False
        await _save(tx, "webhook.disabled", before, replace(before, enabled=False, disabled_reason=reason))
        return True

    began_at = now()
    if await command_transaction(database, endpoint.organization_id, work, author=SERVER):
        # Callers have seen the change by now, and may have asked for a delivery to be sent again.
        await Deliveries(database).give_up(endpoint, spare_requested_since=began_at)


def _destination(ctx: Context, text: str) -> dict[str, Any]:
    url = parse_url(text, AddressGuard(ctx.runtime.settings.webhook_ranges))
    return {"url": text, "origin": str(url.origin())}


def _check_filters(ctx: Context, filters: list[str] | None, kept: list[str] | None) -> None:
    """Refuse a filter that would silently match nothing. If an app declares no types, they may be any."""
    known = [TEST_EVENT, *(each.type for each in event_types(ctx))]
    may_be_any = ctx.runtime.api.has_app_procedures and not ctx.runtime.api.app.events
    for index, name in enumerate(filters or ()):
        if name in (kept or ()) or any(matches(name, each) for each in known):
            continue
        # Outside the built-in groups, a likeness is chance: `members.created` may well be the app's.
        group = f"{name.partition('.')[0]}."
        meant = [each for each in known if each.startswith(group) or not may_be_any]
        if name.endswith(".*") and not may_be_any:
            meant = [f"{each.rpartition('.')[0]}.*" for each in known if "." in each]
        close = difflib.get_close_matches(name, meant, 1, cutoff=0.92 if may_be_any else 0.7)
        if close or not may_be_any:
            advice = f"Did you mean {close[0]}?" if close else "webhooks.eventTypes lists them"
            raise invalid_field(["events", index], f"There is no such event type. {advice}")


def _audited(endpoint: WebhookRecord) -> dict[str, Any]:
    return {name: getattr(endpoint, name) for name in _AUDITED}


async def _save(
    tx: AdminTransaction, action: str, before: WebhookRecord, after: WebhookRecord, **noted: Any
) -> None:
    await tx.collection(WEBHOOKS).set(after.id, after.to_document())
    _record(tx, action, after, _audited(before), _audited(after) | noted)


def _record(
    tx: AdminTransaction, action: str, endpoint: WebhookRecord, before: dict[str, Any], after: dict[str, Any]
) -> None:
    tx.invalidated.append(change_log_name(endpoint.organization_id))
    tx.record(action, endpoint, before, after)
