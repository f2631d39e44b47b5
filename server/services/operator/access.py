"""Ways into an organization that the operator can hand out: an admin key, and dashboard links."""

from dataclasses import replace
from typing import NamedTuple

from schemas.base import Role
from schemas.organizations import Invite, NewMember
from schemas.scopes import ALL
from server.auth.records import KeyRecord, MemberRecord
from server.services.accounts.invites import add_invite
from server.services.change import Change, make_command_change
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.services.organizations.members import add_member, save_member
from server.services.organizations.settings import change_settings
from server.store.database import Database
from server.store.ids import new_id


class AdminKey(NamedTuple):
    organization_id: str
    key_id: str
    key: str


async def add_admin_key(change: Change) -> AdminKey:
    organization = change.organization
    draft = KeyRecord(
        id=new_id("key"),
        organization_id=organization.id,
        name="Admin key",
        role="admin",
        environment="live",
        scopes=[ALL],
    )
    key, text = await with_new_secret(draft, organization.key_prefix)
    await add_keys(change, [key], "key.created")
    return AdminKey(organization.id, key.id, text)


async def issue_admin_key(
    database: Database, organization_id: str, *, let_keys_manage_keys: bool
) -> AdminKey:
    """Make an admin key, whatever the caps: an organization that is locked out cannot make room."""

    async def work(change: Change) -> AdminKey:
        if let_keys_manage_keys:
            await change_settings(change, "organization.updated", {"keys_may_manage_keys": True})
        return await add_admin_key(change)

    return await make_command_change(database, organization_id, work)


async def issue_setup_link(database: Database, organization_id: str, origin: str) -> Invite:
    return await make_command_change(
        database, organization_id, lambda change: add_invite(change, None, origin)
    )


async def invite_person(
    database: Database, organization_id: str, person: NewMember, origin: str
) -> tuple[Invite, Role]:
    """A link for the member with this email, who is added, or else made able to sign in again.

    The plan's cap on members is ignored: an organization that is locked out cannot make room.
    """

    async def work(change: Change) -> tuple[Invite, Role]:
        if found := await change.members.find({"email": person.email}):
            before = MemberRecord.from_document(found[0])
            member = replace(before, active=True, anonymous=False)
            if member != before:
                await save_member(change, before, member)
                change.invalidated.append(member.id)
        else:
            member = await add_member(change, person, past_plan=True)
        return await add_invite(change, member, origin), member.role

    return await make_command_change(database, organization_id, work)
