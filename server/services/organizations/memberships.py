"""Which account signs in as which member. An organization can link and unlink only its own members."""

from collections.abc import Sequence

from schemas.organizations import SignInState
from schemas.scopes import ROLE_RANK
from server.auth.account_records import ACCOUNTS, INVITES, MEMBERSHIPS, SESSIONS, InviteRecord
from server.auth.directory import Directory
from server.auth.records import MemberRecord, OrganizationRecord
from server.auth.sessions import may_sign_in
from server.services.admin_transaction import AdminTransaction
from server.services.organizations.links import still_backed
from server.store.database import Database, Document, Session
from server.store.ids import now


async def members_of_account(
    database: Database, account_id: str
) -> list[tuple[MemberRecord, OrganizationRecord]]:
    """The members that the account may sign in as, oldest first. Their organizations may be suspended."""
    directory = Directory(database)
    members = await directory.members(await database[MEMBERSHIPS].distinct("_id", {"account_id": account_id}))
    organizations = await directory.organizations([member.organization_id for member in members.values()])
    return [
        (member, organizations[member.organization_id])
        for _, member in sorted(members.items())
        # A deleted organization's members outlast it for a moment.
        if may_sign_in(member) and member.organization_id in organizations
    ]


async def sign_in_states(
    database: Database,
    organization: OrganizationRecord,
    member_ids: Sequence[str],
    session: Session | None = None,
) -> dict[str, SignInState]:
    tenant = {"organization_id": organization.id}
    pending = tenant | {"member_id": {"$in": member_ids}, "expires_at": {"$gt": now()}}
    links = [
        InviteRecord.from_document(each) async for each in database[INVITES].find(pending, session=session)
    ]
    invited = {link.member_id for link in await still_backed(database, organization, links, session)}
    tied = tenant | {"_id": {"$in": member_ids}}
    ready = set(await database[MEMBERSHIPS].distinct("_id", tied, session=session))
    return {
        each: "ready" if each in ready else "invited" if each in invited else "none" for each in member_ids
    }


async def has_password(tx: AdminTransaction, member_id: str) -> bool:
    return await tx.collection(MEMBERSHIPS).get(member_id) is not None


async def has_way_in(tx: AdminTransaction, member_id: str) -> bool:
    """Whether the member has a password or a link. A link whose issuer lost their rights may work again."""
    pending = {"member_id": member_id, "expires_at": {"$gt": now()}}
    return await has_password(tx, member_id) or bool(await tx.collection(INVITES).count(pending))


async def with_second_factor(
    database: Database, member_ids: Sequence[str], session: Session | None = None
) -> set[str]:
    """Those of the members whose account has its second factor on."""
    tied = await database[MEMBERSHIPS].find({"_id": {"$in": member_ids}}, session=session).to_list(None)
    enabled = {"_id": {"$in": [each["account_id"] for each in tied]}, "second_factor_enabled": True}
    accounts = set(await database[ACCOUNTS].distinct("_id", enabled, session=session))
    return {each["_id"] for each in tied if each["account_id"] in accounts}


async def end_sessions(tx: AdminTransaction, where: Document) -> int:
    sessions = tx.database[SESSIONS]
    ended = await sessions.distinct("_id", where, session=tx.session)
    await sessions.delete_many({"_id": {"$in": ended}}, session=tx.session)
    # So that open streams look at their callers again.
    tx.invalidated += ended
    return len(ended)


async def delete_invites_of(tx: AdminTransaction, account_id: str) -> None:
    """Delete the invitations for, and by, an account's members.

    Whoever had the account's old password may have kept a link for it, or made one for someone else.
    """
    members = await _tied_to(tx, account_id)
    await tx.database[INVITES].delete_many(
        {"$or": [{"member_id": members}, {"issuer_id": members}]}, session=tx.session
    )


async def delete_invites_for(tx: AdminTransaction, account_id: str) -> None:
    """Delete the links for an account's members, any of which would lead around its second factor."""
    members = await _tied_to(tx, account_id)
    await tx.database[INVITES].delete_many({"member_id": members}, session=tx.session)


async def _tied_to(tx: AdminTransaction, account_id: str) -> Document:
    tied = {"account_id": account_id}
    return {"$in": await tx.database[MEMBERSHIPS].distinct("_id", tied, session=tx.session)}


async def end_access(tx: AdminTransaction, member_id: str) -> None:
    """End the member's sessions and links for good. The password works again once they are let back."""
    await end_sessions(tx, {"member_id": member_id})
    await tx.collection(INVITES).delete({"member_id": member_id})


async def lower_portal_roles(tx: AdminTransaction, member: MemberRecord) -> None:
    """Lower the member's portal sessions and links too, so that a later promotion needs a new link."""
    higher = {"$in": [role for role, rank in ROLE_RANK.items() if rank > ROLE_RANK[member.role]]}
    for role in ("portal.role", "grant.role"):
        await tx.collection(SESSIONS).update_all(
            {"member_id": member.id, role: higher}, {"$set": {role: member.role}}
        )


async def unlink_account(tx: AdminTransaction, member_id: str) -> None:
    """Unlink the member from their account, and delete the account unless it has another member."""
    await end_access(tx, member_id)
    membership = await tx.collection(MEMBERSHIPS).get(member_id)
    if membership is None:
        return
    await tx.collection(MEMBERSHIPS).delete({"_id": member_id})
    # As at a change of password: whoever had the old one may have made links.
    await tx.collection(INVITES).delete({"issuer_id": member_id})
    await delete_unused_accounts(tx.database, [membership["account_id"]], tx.session)


async def delete_unused_accounts(database: Database, account_ids: list[str], session: Session) -> None:
    """Delete those of the accounts that open no member."""
    accounts, among = database[ACCOUNTS], {"$in": account_ids}
    # A write, so that this conflicts with another organization that links or unlinks the same account.
    await accounts.update_many({"_id": among}, {"$inc": {"revision": 1}}, session=session)
    used = await database[MEMBERSHIPS].distinct("account_id", {"account_id": among}, session=session)
    await accounts.delete_many({"_id": among | {"$nin": used}}, session=session)


async def link_account(tx: AdminTransaction, member_id: str, account_id: str) -> None:
    memberships = tx.collection(MEMBERSHIPS)
    if await memberships.count({"_id": member_id, "account_id": account_id}):
        await end_access(tx, member_id)
    else:
        await unlink_account(tx, member_id)
        await memberships.insert({"_id": member_id, "account_id": account_id})
