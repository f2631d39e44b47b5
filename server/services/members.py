"""An organization's members."""

from dataclasses import replace
from typing import Any

from schemas.base import Page, PageRequest
from schemas.errors import ApiError, not_found
from schemas.organizations import Member, MemberUpdate, NewMember
from server.rpc.context import Context
from server.services.change import Change, make_change
from server.store.ids import new_id
from server.store.records import MEMBERS, MemberRecord
from server.store.tenant import TenantCollection, with_id

_ACTIVE_ADMIN = {"role": "admin", "active": True, "anonymous": False}


async def list_members(ctx: Context, request: PageRequest) -> Page[Member]:
    members = TenantCollection(ctx.runtime.database[MEMBERS], {"organization_id": ctx.organization_id})
    found, cursor = await members.page(request)
    return Page[Member](items=[Member.model_validate(with_id(each)) for each in found], next_cursor=cursor)


async def add_member(change: Change, request: NewMember) -> MemberRecord:
    member = MemberRecord(id=new_id("mem"), organization_id=change.organization.id, **dict(request))
    await _require_free_email(change, member)
    await change.members.insert(member.to_document())
    change.record("member.created", member, after=_audited(member))
    return member


async def create(ctx: Context, request: NewMember) -> Member:
    return Member.model_validate(await make_change(ctx, lambda change: add_member(change, request)))


async def update(ctx: Context, request: MemberUpdate) -> Member:
    async def work(change: Change) -> MemberRecord:
        before = await _require_member(change, request.id)
        after = replace(before, **request.given())
        change.outdated.append(before.id)
        if after != before:
            await _require_free_email(change, after)
            if not _is_active_admin(after):
                await _require_another_admin(change, before)
            await change.members.set(after.id, after.to_document())
            change.record("member.updated", after, _audited(before), _audited(after))
        return after

    return Member.model_validate(await make_change(ctx, work))


async def remove(ctx: Context, member_id: str) -> None:
    async def work(change: Change) -> None:
        member = await _require_member(change, member_id)
        await _require_another_admin(change, member)
        await change.members.delete({"_id": member.id})
        change.outdated.append(member.id)
        change.record("member.removed", member, before=_audited(member))

    await make_change(ctx, work)


def _audited(member: MemberRecord) -> dict[str, Any]:
    return Member.model_validate(member).model_dump(by_alias=True, exclude={"id", "created_at"})


def _is_active_admin(member: MemberRecord) -> bool:
    return member.fields().items() >= _ACTIVE_ADMIN.items()


async def _require_member(change: Change, member_id: str) -> MemberRecord:
    found = await change.members.get(member_id)
    if found is None:
        raise not_found("member")
    return MemberRecord.from_document(found)


async def _require_another_admin(change: Change, leaving: MemberRecord) -> None:
    if _is_active_admin(leaving) and await change.members.count(_ACTIVE_ADMIN) == 1:
        raise ApiError("LAST_ADMIN")


async def _require_free_email(change: Change, member: MemberRecord) -> None:
    if member.email and await change.members.count({"email": member.email, "_id": {"$ne": member.id}}):
        raise ApiError("ALREADY_EXISTS", "Another member has this email address. Update that one instead.")
