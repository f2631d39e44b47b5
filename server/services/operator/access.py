"""Ways into an organization that the operator can hand out: an admin key, and dashboard links."""

from dataclasses import replace
from typing import Any, NamedTuple

from schemas.base import Role
from schemas.organizations import Invite, NewMember
from schemas.scopes import ALL
from server.auth.records import KeyRecord, MemberRecord
from server.services.accounts.invites import add_invite
from server.services.admin_transaction import AdminTransaction, command_transaction
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.services.keys.rules import with_settings
from server.services.organizations.members import add_member, save_member
from server.services.organizations.settings import change_settings
from server.store.database import Database
from server.store.ids import new_id


class AdminKey(NamedTuple):
    organization_id: str
    key_id: str
    key: str


async def add_admin_key(tx: AdminTransaction, settings: dict[str, Any] | None = None) -> AdminKey:
    organization = tx.organization
    draft = KeyRecord(
        id=new_id("key"),
        organization_id=organization.id,
        name="Admin key",
        role="admin",
        environment="live",
        scopes=[ALL],
    )
    key, text = await with_new_secret(with_settings(draft, settings or {}), organization.key_prefix)
    await add_keys(tx, [key], "key.created")
    return AdminKey(organization.id, key.id, text)


async def issue_admin_key(
    database: Database, organization_id: str, *, let_keys_manage_keys: bool
) -> AdminKey:
    """Make an admin key, whatever the caps: an organization that is locked out cannot make room."""

    async def work(tx: AdminTransaction) -> AdminKey:
        if let_keys_manage_keys:
            await change_settings(tx, "organization.updated", {"keys_may_manage_keys": True})
        return await add_admin_key(tx)

    return await command_transaction(database, organization_id, work)


async def issue_setup_link(database: Database, organization_id: str, origin: str) -> Invite:
    return await command_transaction(database, organization_id, lambda tx: add_invite(tx, None, origin))


async def invite_person(
    database: Database, organization_id: str, person: NewMember, origin: str
) -> tuple[Invite, Role]:
    """A link for the member with this email, who is added, or else made able to sign in again.

    The plan's cap on members is ignored: an organization that is locked out cannot make room.
    """

    async def work(tx: AdminTransaction) -> tuple[Invite, Role]:
        if found := await tx.members.find({"email": person.email}):
            before = MemberRecord.from_document(found[0])
            member = replace(before, active=True, anonymous=False)
            if member != before:
                await save_member(tx, before, member)
                tx.invalidated.append(member.id)
        else:
            member = await add_member(tx, person, past_plan=True)
        return await add_invite(tx, member, origin), member.role

    return await command_transaction(database, organization_id, work)
