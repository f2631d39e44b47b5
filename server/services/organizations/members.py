"""An organization's members."""

from dataclasses import replace
from typing import Any

from schemas.base import Page, PageRequest
from schemas.errors import ApiError, invalid_field, not_found
from schemas.limits import SharedLimitsInput
from schemas.organizations import Member, MemberUpdate, NewMember, SignInState
from schemas.scopes import ROLE_RANK
from server.audit import AUDIT
from server.auth.account_records import MEMBERSHIPS
from server.auth.caller import Caller
from server.auth.records import MEMBERS, MemberRecord, StoredLimits
from server.auth.sessions import may_sign_in
from server.auth.tokens import ends_owners_tokens
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.organizations import memberships
from server.services.organizations.links import refusal_to_grant_sign_in
from server.services.step_up_checks import require_step_up
from server.store.ids import new_id
from server.store.tenant import TenantCollection

_ACTIVE_ADMIN = {"role": "admin", "active": True, "anonymous": False}


async def list_members(ctx: Context, request: PageRequest) -> Page[Member]:
    members = TenantCollection(ctx.runtime.database[MEMBERS], {"organization_id": ctx.organization_id})
    found, cursor = await members.page(request)
    ids = [each["_id"] for each in found]
    states = await memberships.sign_in_states(ctx.runtime.database, ctx.caller.organization, ids)
    guarded = await memberships.with_second_factor(ctx.runtime.database, ids)
    items = [
        _view(MemberRecord.from_document(each), states[each["_id"]], each["_id"] in guarded) for each in found
    ]
    return Page[Member](items=items, next_cursor=cursor)


async def add_member(tx: AdminTransaction, request: NewMember, *, past_plan: bool = False) -> MemberRecord:
    """Store a new member. With `past_plan`, the plan's cap on members does not hold it up."""
    fields: dict[str, Any] = dict(request) | {"limits": _stored_limits(request.limits)}
    member = MemberRecord(id=new_id("mem"), organization_id=tx.organization.id, **fields)
    await _require_free_email(tx, member)
    most = tx.organization.limits.max_members if tx.organization.limits else None
    if most and not past_plan and await tx.members.count() >= most:
        raise ApiError(
            "MEMBER_LIMIT_REACHED", f"The plan allows {most} members. Remove one, or move to a larger plan."
        )
    await tx.members.insert(member.to_document())
    tx.record("member.created", member, after=_audited(member))
    return member


async def create(ctx: Context, request: NewMember) -> Member:
    require_step_up(ctx)
    ctx.runtime.api.check_shared_limits(_stored_limits(request.limits) or {}, None)

    async def work(tx: AdminTransaction) -> MemberRecord:
        # A portal link would add a plain member by itself.
        if request.email and request.role != "member" and await _uses_portal(tx):
            _require_may_grant_sign_in(ctx.caller)
        return await add_member(tx, request)

    return _view(await admin_transaction(ctx, work), "none")


def _stored_limits(limits: SharedLimitsInput | None) -> StoredLimits | None:
    given = limits.given() if limits else {}
    stored = StoredLimits(windows=given.get("windows") or [], quota=given.get("quota"))
    return stored if stored["windows"] or stored["quota"] else None


async def update(ctx: Context, request: MemberUpdate) -> Member:
    require_step_up(ctx)

    async def work(tx: AdminTransaction) -> Member:
        before = await require_member(tx, request.id)
        after = replace(before, **request.given())
        if "limits" in request.model_fields_set:
            after.limits = _stored_limits(request.limits)
            ctx.runtime.api.check_shared_limits(after.limits or {}, before.limits)
        tx.invalidated.append(before.id)
        if after != before:
            await _require_free_email(tx, after)
            if not _is_active_admin(after):
                await _require_another_admin(ctx.caller, tx, before)
            await _update_sign_in(ctx.caller, tx, before, after)
            await save_member(tx, before, after)
        guarded = await memberships.with_second_factor(tx.database, [after.id], tx.session)
        return _view(after, await _sign_in_state(tx, after), bool(guarded))

    return await admin_transaction(ctx, work)


async def save_member(tx: AdminTransaction, before: MemberRecord, after: MemberRecord) -> None:
    if ends_owners_tokens(before, after):
        after = replace(after, token_epoch=before.token_epoch + 1)
    await tx.members.set(after.id, after.to_document())
    tx.record("member.updated", after, _audited(before), _audited(after))


def _require_may_grant_sign_in(caller: Caller) -> None:
    if refusal := refusal_to_grant_sign_in(caller):
        raise refusal


async def _uses_portal(tx: AdminTransaction) -> bool:
    """Whether the organization has had a portal link. Of release 0.1.0's links, only the audit log tells."""
    issued = {"action": "member.portalLinkIssued"}
    return tx.organization.uses_portal or bool(await tx.collection(AUDIT).find(issued, limit=1))


async def _update_sign_in(
    caller: Caller, tx: AdminTransaction, before: MemberRecord, after: MemberRecord
) -> None:
    by_portal = after.email is not None and await _uses_portal(tx)
    promoted = ROLE_RANK[after.role] > ROLE_RANK[before.role]
    let_back = may_sign_in(after) and not may_sign_in(before)
    handed_over = by_portal and after.email != before.email and after.role != "member"
    if handed_over or ((promoted or let_back) and (by_portal or await memberships.has_way_in(tx, before.id))):
        _require_may_grant_sign_in(caller)
    if ROLE_RANK[after.role] < ROLE_RANK[before.role]:
        await memberships.lower_portal_roles(tx, after)
    if after.email != before.email:
        if caller.session and caller.owner_id == after.id:
            raise invalid_field("email", "A new email would lock you out. Ask another admin to change it")
        # The new address may be another person's, so the old password must not go on opening this member.
        await memberships.unlink_account(tx, after.id)
    elif not may_sign_in(after):
        await memberships.end_access(tx, after.id)


async def _sign_in_state(tx: AdminTransaction, member: MemberRecord) -> SignInState:
    states = await memberships.sign_in_states(tx.database, tx.organization, [member.id], tx.session)
    return states[member.id]


async def remove(ctx: Context, member_id: str) -> None:
    require_step_up(ctx)

    async def work(tx: AdminTransaction) -> None:
        member = await require_member(tx, member_id)
        await _require_another_admin(ctx.caller, tx, member)
        await tx.members.delete({"_id": member.id})
        await memberships.unlink_account(tx, member.id)
        tx.invalidated.append(member.id)
        tx.record("member.removed", member, before=_audited(member))

    await admin_transaction(ctx, work)


def _view(member: MemberRecord, sign_in: SignInState, has_factor: bool = False) -> Member:
    return Member.model_validate(member.fields() | {"sign_in": sign_in, "second_factor_enabled": has_factor})


def _audited(member: MemberRecord) -> dict[str, Any]:
    left_out = {"id", "created_at", "sign_in", "second_factor_enabled"}
    return _view(member, "none").model_dump(by_alias=True, exclude=left_out)


def _is_active_admin(member: MemberRecord) -> bool:
    return member.fields().items() >= _ACTIVE_ADMIN.items()


async def require_member(tx: AdminTransaction, member_id: str) -> MemberRecord:
    found = await tx.members.get(member_id)
    if found is None:
        raise not_found("member")
    return MemberRecord.from_document(found)


async def _require_another_admin(caller: Caller, tx: AdminTransaction, leaving: MemberRecord) -> None:
    """Refuse to lose the last active admin, or to let the last who can sign in lock themselves out.

    A key may take that one away, since it is itself a way to manage the organization.
    """
    if not _is_active_admin(leaving):
        return
    others = _ACTIVE_ADMIN | {"_id": {"$ne": leaving.id}}
    if not await tx.members.count(others):
        raise ApiError("LAST_ADMIN")
    if caller.session is None or caller.owner_id != leaving.id:
        return
    with_email = [each["_id"] for each in await tx.members.find(others | {"email": {"$ne": None}})]
    # The site that sent this admin in can send in any other who has an email.
    by_portal = caller.session.portal and with_email
    if not (by_portal or await tx.collection(MEMBERSHIPS).count({"_id": {"$in": with_email}})):
        raise ApiError(
            "LAST_ADMIN",
            "You are the only admin who can sign in. Another admin must use a sign-in link first.",
        )


async def _require_free_email(tx: AdminTransaction, member: MemberRecord) -> None:
    if member.email and await tx.members.count({"email": member.email, "_id": {"$ne": member.id}}):
        raise ApiError("ALREADY_EXISTS", "Another member has this email address. Update that one instead.")
