"""What a change of policies would do to the keys, before it is made."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from schemas.base import format_time
from schemas.key_policies import AffectedKey, PolicyEffect, PolicyEnd, PolicyPreview, PolicyPreviewRequest
from server.auth.key_ends import SOON, earliest, expiry_of, grace_ends_at, policy_end, secret_ends_at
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


class _Outlook(NamedTuple):
    ends: list[tuple[datetime, PolicyEffect]]
    grace_ends_at: datetime | None


def _policy_ends(
    key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage
) -> list[tuple[datetime, PolicyEffect]]:
    """When and how the policies would stop the key, in order. Nothing counts once it has expired."""
    expiry = expiry_of(key, organization)
    avoidable: dict[PolicyEffect, datetime | None] = {
        "rotationDue": policy_end(organization.secret_age_steps, key.rotated_at or key.created_at),
        "disabled": disable_at(key, organization, usage),
    }
    ends = [(at, effect) for effect, at in avoidable.items() if at and not (expiry and expiry <= at)]
    ends.sort(key=lambda end: end[0])
    return [*ends, (expiry, "expires")] if expiry and expiry != key.expires_at else ends


def _cut_grace(key: KeyRecord, organization: OrganizationRecord) -> datetime | None:
    """When the old secret would end, if the policies make that sooner than its rotation promised."""
    ends_at = grace_ends_at(key, organization)
    return None if ends_at == earliest(key.previous_expires_at, key.expires_at) else ends_at


async def preview(ctx: Context, request: PolicyPreviewRequest) -> PolicyPreview:
    await wait_for_import(ctx)
    settings = {name: days for name, days in request.given().items() if name in POLICIES}
    proposed = replace(ctx.caller.organization, **steps_after(ctx.caller.organization, settings))
    ranking: Ranking[tuple[str, _Outlook]] = Ranking("endsAt", request.cursor, request.limit)
    soon = now() + SOON
    ending_soon = expiring = graces_cut_short = 0
    admin_ends: set[datetime | None] = set()
    working = await in_state(ctx, "active")
    async for key, usage in scan(ctx, working, with_usage=bool(proposed.unused_steps)):
        ends = _policy_ends(key, proposed, usage)
        if key.role == "admin" and key.environment == "live":
            admin_ends.add(earliest(secret_ends_at(key, proposed, False), *(at for at, _ in ends)))
        expiring += any(effect == "expires" for _, effect in ends)
        # A looser policy brings back no old secret that the saved one has ended.
        cut = _cut_grace(key, proposed) if grace_ends_at(key, ctx.caller.organization) else None
        if cut and not ends and key.expires_at:
            ends = [(key.expires_at, "expires")]
        if ends:
            ending_soon += ends[0][0] <= soon
            graces_cut_short += cut is not None
            first = min(ends[0][0], cut or ends[0][0])
            ranking.add((format_time(first), key.id), (key.id, _Outlook(ends, cut)))

    page, cursor = ranking.page()
    found = await visible_keys(ctx).find({"_id": {"$in": [key_id for key_id, _ in page]}})
    views = {view.id: view for view in await describe_all(ctx, found)}
    return PolicyPreview(
        items=[
            AffectedKey(
                key=views[key_id],
                ends_at=ends[0][0],
                effect=ends[0][1],
                later_ends=[PolicyEnd(ends_at=at, effect=effect) for at, effect in ends[1:]],
                grace_ends_at=cut,
            )
            for key_id, (ends, cut) in page
            if key_id in views
        ],
        next_cursor=cursor,
        total=ranking.total,
        ending_soon=ending_soon,
        last_admin_key_ends_at=None if None in admin_ends else max(filter(None, admin_ends), default=None),
        expiring=expiring,
        graces_cut_short=graces_cut_short,
    )
