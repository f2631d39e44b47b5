"""Step-up: a signed-in member must have authenticated lately to do something sensitive. Keys need not."""

import math
from datetime import timedelta

from schemas.errors import ApiError
from schemas.scopes import ALL
from server.auth.addresses import covers, parse_networks
from server.auth.limits import windows_of
from server.auth.records import KeyRecord
from server.auth.throttles import NEW_SECRETS_BY_ACCOUNT, NEW_SECRETS_BY_ADDRESS, network_of
from server.rpc.context import Context
from server.store.ids import now

STEP_UP_LIFETIME = timedelta(minutes=5)


def require_step_up(ctx: Context) -> None:
    session = ctx.caller.session
    if session and now() >= session.proved_at + STEP_UP_LIFETIME:
        by_link = "Open the dashboard again from the site that signed you in, then repeat the call."
        raise ApiError("STEP_UP_REQUIRED", by_link if session.portal else None)


async def throttle_new_secrets(ctx: Context) -> None:
    """Require a step-up of a signed-in member, and limit how many secrets they make.

    Call it before the admin transaction, which may run more than once.
    """
    if session := ctx.caller.session:
        require_step_up(ctx)
        await NEW_SECRETS_BY_ACCOUNT.spend(ctx.runtime.limiter, session.account_id or session.member_id)
        await NEW_SECRETS_BY_ADDRESS.spend(
            ctx.runtime.limiter, network_of(ctx.request_state.credentials.address)
        )


def widens(before: KeyRecord, after: KeyRecord) -> bool:
    """Whether the key could do anything afterwards that it could not before."""
    amounts = {window.name: window.amount for window in windows_of(after)}
    old_ips, new_ips = parse_networks(before.allowed_ips), parse_networks(after.allowed_ips)
    return any(
        (
            after.enabled and not before.enabled,
            ALL not in before.scopes and not set(after.scopes) <= set(before.scopes),
            before.expires_at and (after.expires_at is None or after.expires_at > before.expires_at),
            old_ips and not (new_ips and covers(old_ips, new_ips)),
            before.persona_id and after.persona_id != before.persona_id,
            after.owner_id != before.owner_id,
            # Other services may grant rights by it.
            after.metadata != before.metadata,
            # A window of another length or strategy has another name, and starts from zero.
            any(amounts.get(window.name, math.inf) > window.amount for window in windows_of(before)),
        )
    )
