"""What is left of the limits that a key's calls are charged to."""

import asyncio
from datetime import UTC, datetime
from typing import Literal

from schemas.errors import not_found
from schemas.keys import KeyAllowance, SharedWindowState, WindowState
from server.auth.limits import credits_allowance, key_allowance, organization_allowance, owner_allowance
from server.auth.records import MEMBERS, KeyRecord, MemberRecord
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import UNLIMITED, Credits
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.store.ids import now
from server.store.tenant import TenantCollection

_KEYS_AT_ONCE = 32


async def allowances(ctx: Context, key_ids: list[str]) -> list[KeyAllowance]:
    keys = {found["_id"]: found for found in await visible_keys(ctx).find({"_id": {"$in": key_ids}})}
    if keys.keys() != set(key_ids):
        raise not_found("key")
    members = TenantCollection(ctx.runtime.database[MEMBERS], {"organization_id": ctx.organization_id})
    owners = await members.find({"_id": {"$in": [key["owner_id"] for key in keys.values()]}})
    of_owner: dict[str | None, list[SharedWindowState]] = {
        owner.id: await _shared(ctx, owner_allowance(owner), "owner")
        for owner in map(MemberRecord.from_document, owners)
        if owner.limits
    }
    plan = organization_allowance(ctx.caller.organization)
    # Without its overage, a quota that lets calls past is there only as a counter with no limit.
    of_plan = await _shared(ctx, plan._replace(overage=None), "organization")
    credits = await _credits_in_use(ctx, plan)

    async def allowance_of(key: KeyRecord) -> KeyAllowance:
        has_root = ctx.caller.organization.limits is not None or key.owner_id in of_owner
        return KeyAllowance(
            key_id=key.id,
            windows=await window_states(ctx, key_allowance(key), has_root),
            shared_windows=sorted(of_owner.get(key.owner_id, []) + of_plan, key=lambda each: each.remaining),
            credits=credits,
        )

    found: list[KeyAllowance] = []
    for start in range(0, len(key_ids), _KEYS_AT_ONCE):
        part = key_ids[start : start + _KEYS_AT_ONCE]
        found += await asyncio.gather(*(allowance_of(KeyRecord.from_document(keys[each])) for each in part))
    return found


async def _shared(
    ctx: Context, allowance: Allowance, holder: Literal["owner", "organization"]
) -> list[SharedWindowState]:
    states = await window_states(ctx, allowance, has_root=holder == "owner")
    return [SharedWindowState(**dict(state), limited_by=holder) for state in states]


async def _credits_in_use(ctx: Context, plan: Allowance) -> int | None:
    """The organization's credits, or None if no call would be paid from them now."""
    organization, look, overage = ctx.caller.organization, ctx.runtime.limiter.look, plan.overage
    # A quota with overage alone decides who pays for the calls that it applies to.
    are_spent = bool(organization.limits and organization.limits.prepaid) and not (
        overage and overage.quota.applies_to is None
    )
    if not are_spent and overage and overage.credits:
        are_spent = (await look([plan._replace(windows=[overage.quota], overage=None)])).remaining <= 0
    return (await look([credits_allowance(organization)])).remaining if are_spent else None


async def window_states(ctx: Context, allowance: Allowance, has_root: bool = False) -> list[WindowState]:
    """Return what is left in each window and quota of an allowance, the tightest first.

    Pass `has_root` if it is charged together with the organization's, so that it is read through that ledger.
    """
    shown = [each for each in allowance.windows if each.amount < UNLIMITED and not isinstance(each, Credits)]
    if allowance.overage:
        shown, allowance = [*shown, allowance.overage.quota], allowance._replace(overage=None)
    root, look = [Allowance(ctx.organization_id, ())] if has_root else [], ctx.runtime.limiter.look
    looks = await asyncio.gather(*(look([allowance._replace(windows=[each]), *root]) for each in shown))
    moment = now().timestamp()
    return [
        WindowState(
            kind="quota" if window.is_quota else "window",
            applies_to=window.applies_to,
            limit=window.amount,
            remaining=max(remaining, 0),
            window_seconds=window.seconds_at(moment),
            reset_at=datetime.fromtimestamp(reset_at, UTC),
        )
        for remaining, reset_at, window, *_ in sorted(looks, key=lambda look: look.remaining)
    ]
