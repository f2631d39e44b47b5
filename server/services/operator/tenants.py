"""What the operator does from the command line, straight on the database."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from schemas.base import Role
from schemas.organizations import Invite, NewMember
from schemas.scopes import ALL
from server.auth.lease import PROPAGATION_SECONDS
from server.auth.records import KEYS, ORGANIZATIONS, KeyRecord, MemberRecord, OrganizationRecord
from server.services.accounts.invites import add_invite
from server.services.change import OPERATOR, Change, begin_change
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.services.organizations.members import add_member, save_member
from server.services.organizations.settings import change_settings
from server.store.database import Database, Document, Session
from server.store.ids import new_id

T = TypeVar("T")


class AdminKey(NamedTuple):
    organization_id: str
    key_id: str
    key: str


async def operate(database: Database, organization_id: str, work: Callable[[Change], Awaitable[T]]) -> T:
    """Like `make_change`, from outside any server."""

    async def attempt(session: Session) -> tuple[T, bool]:
        change = await begin_change(database, session, organization_id, OPERATOR)
        result = await work(change)
        await change.finish()
        return result, bool(change.invalidated)

    result, invalidates_caches = await database.transaction(attempt)
    if invalidates_caches:
        await asyncio.sleep(PROPAGATION_SECONDS)
    return result


async def create_organization(database: Database, name: str) -> AdminKey:
    async def attempt(session: Session) -> AdminKey:
        organization = OrganizationRecord(id=new_id("org"), name=name)
        await database[ORGANIZATIONS].insert_one(organization.to_document(), session=session)
        change = Change(database, session, organization, OPERATOR)
        change.record("organization.created", organization, after={"name": name})
        admin = await _add_admin_key(change)
        await change.finish()
        return admin

    return await database.transaction(attempt)


async def issue_admin_key(
    database: Database, organization_id: str, *, let_keys_manage_keys: bool
) -> AdminKey:
    """Make an admin key, whatever the caps: an organization that is locked out cannot make room."""

    async def work(change: Change) -> AdminKey:
        if let_keys_manage_keys:
            await change_settings(change, "organization.updated", {"keys_may_manage_keys": True})
        return await _add_admin_key(change)

    return await operate(database, organization_id, work)


async def issue_setup_link(database: Database, organization_id: str, origin: str) -> Invite:
    return await operate(database, organization_id, lambda change: add_invite(change, None, origin))


async def invite_person(
    database: Database, organization_id: str, person: NewMember, origin: str
) -> tuple[Invite, Role]:
    """A link for the member with this email, who is added, or else made able to sign in again."""

    async def work(change: Change) -> tuple[Invite, Role]:
        if found := await change.members.find({"email": person.email}):
            before = MemberRecord.from_document(found[0])
            member = replace(before, active=True, anonymous=False)
            if member != before:
                await save_member(change, before, member)
                change.invalidated.append(member.id)
        else:
            member = await add_member(change, person)
        return await add_invite(change, member, origin), member.role

    return await operate(database, organization_id, work)


async def set_suspended(database: Database, organization_id: str, suspended: bool) -> None:
    action = "organization.suspended" if suspended else "organization.resumed"
    await operate(
        database, organization_id, lambda change: change_settings(change, action, {"suspended": suspended})
    )


async def has_organizations(database: Database) -> bool:
    return await database[ORGANIZATIONS].find_one() is not None


async def list_organizations(database: Database) -> list[tuple[OrganizationRecord, int]]:
    """Each organization, with its number of keys that are not revoked."""
    counting: list[Document] = [{"$match": {"revoked_at": None}}, {"$sortByCount": "$organization_id"}]
    keys = {row["_id"]: row["count"] async for row in database[KEYS].aggregate(counting)}
    return [
        (OrganizationRecord.from_document(found), keys.get(found["_id"], 0))
        async for found in database[ORGANIZATIONS].find().sort("_id")
    ]


async def _add_admin_key(change: Change) -> AdminKey:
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
