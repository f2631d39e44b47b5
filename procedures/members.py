from schemas.base import Page, PageRequest
from schemas.organizations import Invite, Member, MemberReference, MemberUpdate, NewMember, Removed
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import invites
from server.services import members as service

members = Router("members")

_OF_GIVING_ACCESS = ("CEILING_EXCEEDED", "SESSION_REQUIRED", "STEP_UP_REQUIRED")


@members.query("list", scope="members:read")
async def list_members(ctx: Context, params: PageRequest) -> Page[Member]:
    """The organization's members, oldest first."""
    return await service.list_members(ctx, params)


@members.mutation("create", scope="members:write", errors=["ALREADY_EXISTS", "STEP_UP_REQUIRED"])
async def create_member(ctx: Context, params: NewMember) -> Member:
    """Add a member, who can then own keys."""
    return await service.create(ctx, params)


@members.mutation(
    "update", scope="members:write", errors=["NOT_FOUND", "LAST_ADMIN", "ALREADY_EXISTS", *_OF_GIVING_ACCESS]
)
async def update_member(ctx: Context, params: MemberUpdate) -> Member:
    """Change a member. Their keys follow at the next call."""
    return await service.update(ctx, params)


@members.mutation("invite", scope="members:write", errors=["NOT_FOUND", *_OF_GIVING_ACCESS])
async def invite_member(ctx: Context, params: MemberReference) -> Invite:
    """A one-time link with which a member chooses a password for the dashboard, or a new one.

    It replaces the member's earlier link. A key needs the scope `*` and no expiry, addresses or persona.
    """
    return await invites.invite(ctx, params.id)


@members.mutation("remove", scope="members:write", errors=["NOT_FOUND", "LAST_ADMIN", "STEP_UP_REQUIRED"])
async def remove_member(ctx: Context, params: MemberReference) -> Removed:
    """Remove a member. Their keys are refused until they are given another owner."""
    await service.remove(ctx, params.id)
    return Removed()
