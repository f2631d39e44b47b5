"""The `organization` and `members` namespaces."""

from schemas.base import Page, PageRequest
from schemas.limits import OrganizationAllowance
from schemas.organizations import (
    Invite,
    InviteRequest,
    Member,
    MemberReference,
    MemberUpdate,
    NewMember,
    Organization,
    OrganizationUpdate,
    Removed,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router, unless_only
from server.services.accounts import invites
from server.services.activity import allowance
from server.services.keys import policy_change
from server.services.organizations import members, settings

organization_router = Router("organization", metered=False)


@organization_router.query("get", scope=None)
async def get_organization(ctx: Context) -> Organization:
    """The caller's organization and its settings."""
    return Organization.model_validate(ctx.caller.organization)


@organization_router.query("allowance", scope=None, heavy=True)
async def get_allowance(ctx: Context) -> OrganizationAllowance:
    """The organization's plan, what is left of it, and its credits. Asking spends none of them."""
    return await allowance.get_allowance(ctx)


@organization_router.mutation(
    "update",
    scope="org:write",
    errors=["SESSION_REQUIRED", "STEP_UP_REQUIRED"],
    example={"name": "Acme"},
)
async def update_organization(ctx: Context, params: OrganizationUpdate) -> Organization:
    """Change the organization's name or settings. An absent field stays."""
    return await settings.update(ctx, params, before_storing=policy_change.EndKeeper().keep_ended)


members_router = Router("members", metered=False)

_OF_GIVING_ACCESS = ("CEILING_EXCEEDED", "SESSION_REQUIRED", "STEP_UP_REQUIRED")


@members_router.query("list", scope="members:read", heavy=True)
async def list_members(ctx: Context, params: PageRequest) -> Page[Member]:
    """The organization's members, oldest first."""
    return await members.list_members(ctx, params)


@members_router.mutation(
    "create", scope="members:write", errors=["ALREADY_EXISTS", "MEMBER_LIMIT_REACHED", "STEP_UP_REQUIRED"]
)
async def create_member(ctx: Context, params: NewMember) -> Member:
    """Add a member, who can then own keys."""
    return await members.create(ctx, params)


@members_router.mutation(
    "update",
    scope="members:write",
    grows=unless_only(active=False),
    errors=["NOT_FOUND", "LAST_ADMIN", "ALREADY_EXISTS", *_OF_GIVING_ACCESS],
)
async def update_member(ctx: Context, params: MemberUpdate) -> Member:
    """Change a member. Their keys follow at the next call."""
    return await members.update(ctx, params)


@members_router.mutation(
    "invite",
    scope="members:write",
    returns_secret=True,
    errors=["NOT_FOUND", "ALREADY_EXISTS", *_OF_GIVING_ACCESS],
)
async def invite_member(ctx: Context, params: InviteRequest) -> Invite:
    """A one-time link with which a member chooses a password for the dashboard, or a new one.

    It replaces the member's earlier link. A key needs the scope `*` and no other restriction.
    """
    return await invites.invite(ctx, params)


@members_router.mutation(
    "remove", scope="members:write", grows=False, errors=["NOT_FOUND", "LAST_ADMIN", "STEP_UP_REQUIRED"]
)
async def remove_member(ctx: Context, params: MemberReference) -> Removed:
    """Remove a member. Their keys are refused until they are given another owner."""
    await members.remove(ctx, params.id)
    return Removed()
