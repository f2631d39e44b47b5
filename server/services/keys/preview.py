"""What a change of policies would do to the keys, before it is made."""

from dataclasses import replace
from datetime import datetime

from schemas.base import format_time
from schemas.key_policies import AffectedKey, PolicyEffect, PolicyPreview, PolicyPreviewRequest
from server.auth.key_ends import SOON, earliest, policy_end, secret_ends_at
from server.auth.key_policies import POLICIES, steps_after
from server.auth.records import KeyRecord, OrganizationRecord
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.services.keys.filters import in_state
from server.services.keys.ranking import Ranking, scan
from server.services.keys.staging import wait_for_import
from server.services.keys.views import describe_all, disable_at
from server.store.ids import now
from server.usage.store import KeyUsage

_End = tuple[datetime, PolicyEffect]


def _first_end(key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> _End | None:
    """When and how the policies would stop the key. None if its own expiry comes first."""
    ends: dict[PolicyEffect, datetime | None] = {
        "expires": policy_end(organization.lifetime_steps, key.created_at),
        "rotationDue": policy_end(organization.secret_age_steps, key.rotated_at or key.created_at),
        "disabled": disable_at(key, organization, usage),
    }
    first = min(((at, effect) for effect, at in ends.items() if at), key=lambda end: end[0], default=None)
    return None if first and key.expires_at and key.expires_at <= first[0] else first


async def preview(ctx: Context, request: PolicyPreviewRequest) -> PolicyPreview:
    await wait_for_import(ctx)
    settings = {name: days for name, days in request.given().items() if name in POLICIES}
    proposed = replace(ctx.caller.organization, **steps_after(ctx.caller.organization, settings))
    ranking: Ranking[tuple[str, _End]] = Ranking("endsAt", request.cursor, request.limit)
    soon, ending_soon = now() + SOON, 0
    admin_ends: set[datetime | None] = set()
    working = await in_state(ctx, "active")
    async for key, usage in scan(ctx, working, with_usage=bool(proposed.unused_steps)):
        end = _first_end(key, proposed, usage)
        if key.role == "admin" and key.environment == "live":
            admin_ends.add(earliest(secret_ends_at(key, proposed, False), end[0] if end else None))
        if end:
            ending_soon += end[0] <= soon
            ranking.add((format_time(end[0]), key.id), (key.id, end))

    page, cursor = ranking.page()
    found = await visible_keys(ctx).find({"_id": {"$in": [key_id for key_id, _ in page]}})
    views = {view.id: view for view in await describe_all(ctx, found)}
    return PolicyPreview(
        items=[
            AffectedKey(key=views[key_id], ends_at=at, effect=effect)
            for key_id, (at, effect) in page
            if key_id in views
        ],
        next_cursor=cursor,
        total=ranking.total,
        ending_soon=ending_soon,
        last_admin_key_ends_at=None if None in admin_ends else max(filter(None, admin_ends), default=None),
    )
