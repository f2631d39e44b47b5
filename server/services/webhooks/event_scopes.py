"""Keeps an app's declared events, which hold its records, from callers that lack their scopes."""

from collections.abc import Sequence

from schemas.errors import ApiError
from schemas.scopes import ALL
from server.events.endpoints import WebhookRecord, matches
from server.rpc.context import Context
from server.store.tenant import TenantCollection

_EVERY_EVENT = "*"


def granted(ctx: Context) -> list[str] | None:
    """The scopes to store on an endpoint that the caller sets up. They bound the events declared later."""
    if not ctx.runtime.api.app.events or ctx.caller.is_at_operators_route or ALL in ctx.caller.granted:
        return None
    return list(ctx.caller.granted)


def withheld(ctx: Context) -> dict[str, str]:
    """The scope of each event that the caller may not see, for want of that scope or of a plan with it."""
    # Every procedure of the operator's `webhooks` already takes the right to read all tenants' data.
    events = () if ctx.caller.is_at_operators_route else ctx.runtime.api.app.events
    return {each.name: each.scope for each in events if each.scope and not ctx.caller.may_use(each.scope)}


def _not_held(ctx: Context) -> dict[str, str]:
    """Leaves the plan aside, since a plan must not make an endpoint impossible to manage."""
    return {name: scope for name, scope in withheld(ctx).items() if not ctx.caller.holds(scope)}


def require_to_subscribe(ctx: Context, filters: Sequence[str] | None, kept: Sequence[str] | None) -> None:
    """Refuse filters that take in a withheld event. "Every event" and `kept` ones pass whatever the plan."""
    for each in filters or [_EVERY_EVENT]:
        lacking = _not_held(ctx) if each in (_EVERY_EVENT, *(kept or ())) else withheld(ctx)
        for name, scope in lacking.items():
            if matches(each, name):
                way_out = "" if each == name else " Or list only the other events that you want."
                raise refusal(ctx, f"Subscribing to {name}", scope, way_out)


def require_to_manage(ctx: Context, endpoint: WebhookRecord) -> None:
    for name, scope in _not_held(ctx).items():
        if endpoint.subscribes_to(name) and endpoint.may_get(scope):
            raise refusal(ctx, f"This endpoint gets {name}, so the call", scope)


async def require_to_move(ctx: Context, log: TenantCollection) -> None:
    """Refuse a new URL while the log has such an event, which a retry or a redelivery would take there."""
    for name, scope in _not_held(ctx).items():
        if await log.count({"type": name}):
            raise refusal(ctx, f"This endpoint has deliveries of {name}, so a new URL", scope)


def refusal(ctx: Context, what: str, scope: str, way_out: str = "") -> ApiError:
    is_held = ctx.caller.holds(scope)
    advice = "The organization's plan does not include it" if is_held else "Use a key that holds it"
    return ApiError("SCOPE_MISSING", f"{what} needs the scope {scope}. {advice}.{way_out}")
