"""What an organization has left of its plan."""

from schemas.limits import OrganizationAllowance, PlanLimits
from server.auth.limits import credits_allowance, organization_allowance, owner_allowance
from server.auth.records import KEYS, MEMBERS, ORGANIZATIONS
from server.rpc.context import Context
from server.services.chat.message_limits import messages_this_month
from server.services.keys.allowances import window_states
from server.services.keys.rules import counted_keys
from server.store.tenant import TenantCollection


async def get_allowance(ctx: Context) -> OrganizationAllowance:
    organization, owner, limiter = ctx.caller.organization, ctx.caller.owner, ctx.runtime.limiter
    limits = organization.limits or PlanLimits()
    keys, members = (
        TenantCollection(ctx.runtime.database[name], {"organization_id": organization.id})
        for name in (KEYS, MEMBERS)
    )
    # The cached organization has a new size only when it crosses its cap.
    measured = await ctx.runtime.database[ORGANIZATIONS].find_one({"_id": organization.id}, ["stored_bytes"])
    key_count = keys_left = message_count = messages_left = None
    if limits.max_keys:
        key_count = await keys.count(counted_keys(organization))
        keys_left = max(min(limits.max_keys, organization.max_keys) - key_count, 0)
    if limits.monthly_message_limit is not None:
        message_count, messages_left = await messages_this_month(ctx, limits.monthly_message_limit)
    return OrganizationAllowance(
        plan=organization.plan_id,
        limits=limits,
        windows=await window_states(ctx, organization_allowance(organization)),
        credits=(await limiter.look([credits_allowance(organization)])).remaining
        if limits.spends_credits
        else None,
        key_count=key_count,
        member_count=await members.count() if limits.max_members else None,
        message_count=message_count,
        owner_windows=await window_states(ctx, owner_allowance(owner), has_root=True) if owner else [],
        stored_bytes=(measured or {}).get("stored_bytes", 0),
        keys_left=keys_left,
        messages_left=messages_left,
    )
