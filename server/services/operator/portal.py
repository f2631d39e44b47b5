"""Issuing portal links: which member a link is for, and with what role."""

from schemas.errors import ApiError, invalid_field
from schemas.operator import PortalLink, PortalLinkRequest
from schemas.organizations import NewMember
from schemas.scopes import lower_role
from server.auth.account_records import PortalGrant
from server.auth.records import MemberRecord
from server.auth.sessions import may_sign_in
from server.rpc.context import Context
from server.services.accounts.invites import link_origin
from server.services.accounts.portal import add_link
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.organizations.members import add_member


async def issue_link(ctx: Context, request: PortalLinkRequest) -> PortalLink:
    async def work(tx: AdminTransaction) -> PortalLink:
        assert ctx.key_id is not None
        if tx.organization.suspended:
            raise ApiError("ORG_SUSPENDED", "This organization is suspended. Resume it with orgs.update.")
        member = await _member_for(tx, request)
        await tx.update_organization(uses_portal=True)
        role = lower_role(request.role, member.role)
        grant = PortalGrant(key_id=ctx.key_id, role=role, return_url=request.return_url)
        token, expires_at = await add_link(tx, member, grant)
        # In the fragment, the token reaches no proxy's log and no Referer.
        return PortalLink(url=f"{link_origin(ctx)}/dashboard/#/portal/{token}", expires_at=expires_at)

    return await admin_transaction(ctx, work, organization_id=request.id)


async def _member_for(tx: AdminTransaction, request: PortalLinkRequest) -> MemberRecord:
    """Find or add the member. One who exists stays as they are: a link must not undo an admin's choice."""
    found = await tx.members.find({"email": request.email})
    if not found:
        new = NewMember(
            name=request.email[:200], email=request.email, role=request.new_member_role or request.role
        )
        return await add_member(tx, new)
    member = MemberRecord.from_document(found[0])
    if not may_sign_in(member):
        state = "anonymous" if member.active else "deactivated"
        raise invalid_field("email", f"This member is {state}, so cannot sign in. Change that first")
    return member
