"""The `webhooks` namespace, which tenants and the operator each have."""

from schemas.base import Deleted, Page
from schemas.errors import ApiError
from schemas.webhooks import (
    Delivery,
    DeliveryFilter,
    EventType,
    IssuedWebhook,
    ListedWebhook,
    NewWebhook,
    Redelivered,
    Redelivery,
    SecretRotation,
    Webhook,
    WebhookReference,
    WebhookUpdate,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router, unless_only
from server.rpc.middleware import CallNext
from server.services.webhooks import endpoints, history


async def _refuse_bound_keys(ctx: Context, _params: object, call_next: CallNext) -> object:
    if ctx.persona_id:
        raise ApiError(
            "CEILING_EXCEEDED",
            "Webhooks carry the events of every persona, and this key is bound to one. Use a wider key.",
        )
    return await call_next()


def webhooks_router(*, for_operator: bool) -> Router:
    refusals = [] if for_operator else ["CEILING_EXCEEDED"]
    # An endpoint is sent the audit log, so a caller that may not read all of that must not manage one.
    router = Router(
        "webhooks",
        metered=False,
        also_needs=None if for_operator else "audit:read",
        errors=refusals,
        middleware=[_refuse_bound_keys],
        useful_to=lambda caller: not caller.persona_id,
    )
    scope = None if for_operator else "org:write"
    step_up = [] if for_operator else ["STEP_UP_REQUIRED", *refusals]

    @router.mutation("create", scope=scope, returns_secret=True, errors=["WEBHOOK_LIMIT_REACHED", *step_up])
    async def create_webhook(ctx: Context, params: NewWebhook) -> IssuedWebhook:
        """Add an endpoint, to which events are posted as Standard Webhooks. Its secret is shown this once.

        A tenant's key needs the scope `audit:read` too, for every procedure of `webhooks`.
        It also needs the scope of each of the app's events that `events` takes in.
        """
        return await endpoints.create(ctx, params)

    @router.query("list", scope=scope, heavy=True)
    async def list_webhooks(ctx: Context) -> list[ListedWebhook]:
        """Every endpoint, oldest first, with how its deliveries are going."""
        return await history.list_endpoints(ctx)

    @router.mutation("update", scope=scope, grows=unless_only(enabled=False), errors=["NOT_FOUND", *step_up])
    async def update_webhook(ctx: Context, params: WebhookUpdate) -> Webhook:
        """Change an endpoint, or turn it off or on. An absent field stays."""
        return await endpoints.update(ctx, params)

    @router.mutation("delete", scope=scope, grows=False, errors=["NOT_FOUND", *refusals])
    async def delete_webhook(ctx: Context, params: WebhookReference) -> Deleted:
        """Delete an endpoint, with its pending deliveries and its log."""
        await endpoints.delete(ctx, params.id)
        return Deleted()

    @router.mutation("rotateSecret", scope=scope, returns_secret=True, errors=["NOT_FOUND", *step_up])
    async def rotate_secret(ctx: Context, params: SecretRotation) -> IssuedWebhook:
        """Give an endpoint a new secret, shown this once. During the grace, events are signed with both.

        A second rotation within the grace ends the oldest secret at once, even if the receiver still uses it.
        """
        return await endpoints.rotate_secret(ctx, params)

    @router.mutation("test", scope=scope, errors=["NOT_FOUND", *refusals])
    async def send_test(ctx: Context, params: WebhookReference) -> Delivery:
        """Queue a `webhook.test` event for an endpoint. `webhooks.deliveries` then shows how it went."""
        return await history.send_test(ctx, params.id)

    @router.query("deliveries", scope=scope, heavy=True, errors=["NOT_FOUND", *refusals])
    async def list_deliveries(ctx: Context, params: DeliveryFilter) -> Page[Delivery]:
        """An endpoint's deliveries with their attempts, newest first. Those that ended are kept 7 days."""
        return await history.list_deliveries(ctx, params)

    @router.mutation("redeliver", scope=scope, heavy=True, errors=["NOT_FOUND", *refusals])
    async def redeliver(ctx: Context, params: Redelivery) -> Redelivered:
        """Make one delivery again, or all of an endpoint's that failed. Each keeps its `webhook-id`.

        After an outage, `includePending` adds those that wait for a retry.
        """
        return await history.redeliver(ctx, params)

    @router.query("eventTypes", scope=scope)
    async def list_event_types(ctx: Context) -> list[EventType]:
        """The types of event that an endpoint can ask for: those that the app declares, and the built-in."""
        return endpoints.event_types(ctx)

    return router


tenants_router = webhooks_router(for_operator=False)
