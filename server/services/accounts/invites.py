"""One-time links that give a member a sign-in, or a new one.

Accepting a link ties one member to the account with that email and password, which is made if there is
none. It never alters an account's credentials, so whoever issues it gains nothing in another organization.
A new password makes an account with no second factor, which is the way back for someone who lost theirs.
"""

import secrets
from datetime import timedelta

from schemas.accounts import InviteAcceptance, InviteDetails, Me
from schemas.errors import ApiError, invalid_field
from schemas.organizations import Invite, InviteRequest, NewMember
from server.auth.account_records import (
    ACCOUNTS,
    INVITES,
    MEMBERSHIPS,
    AccountRecord,
    InviteRecord,
    token_hash,
)
from server.auth.browser import origin_of, public_origin
from server.auth.records import MEMBERS, ORGANIZATIONS, MemberRecord, OrganizationRecord
from server.auth.sessions import may_sign_in
from server.rpc.context import Context
from server.services.accounts.factor_checks import check_at_sign_in, open_checked_session
from server.services.accounts.passwords import hash_password
from server.services.accounts.sign_in import (
    OpenedSession,
    finish_sign_in,
    forgive_address,
    throttle_address,
    throttle_email,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction, admin_transaction_in
from server.services.organizations import memberships
from server.services.organizations.links import refusal_to_grant_sign_in, still_backed
from server.services.organizations.members import add_member, require_member
from server.services.step_up_checks import require_step_up
from server.store.database import Database, Session
from server.store.ids import new_id, now

_LIFE = timedelta(days=7)


async def add_invite(tx: AdminTransaction, member: MemberRecord | None, origin: str) -> Invite:
    """Store a new link in place of the member's earlier one. With no member, the link sets up an admin."""
    if member and not member.email:
        raise invalid_field("id", "This member has no email to sign in with. Give them one first")
    if member and not may_sign_in(member):
        raise invalid_field("id", "An inactive or anonymous member cannot sign in. Change that first")
    token, actor = secrets.token_hex(32), tx.author.actor
    invite = InviteRecord(
        id=new_id("inv"),
        token_hash=token_hash(token),
        organization_id=tx.organization.id,
        member_id=member.id if member else None,
        issuer_type=str(actor["type"]),
        issuer_id=actor["id"],
        expires_at=now() + _LIFE,
    )
    await tx.collection(INVITES).delete({"member_id": invite.member_id})
    await tx.collection(INVITES).insert(invite.to_document())
    if member:
        tx.record("member.invited", member)
    # In the fragment, the token reaches no proxy's log and no Referer.
    return Invite(url=f"{origin}/dashboard/#/invite/{token}", expires_at=invite.expires_at)


def link_origin(ctx: Context) -> str:
    """Where a link should point: at `--public-url`, or else at the address that the caller used."""
    credentials = ctx.request_state.credentials
    if credentials.browser:
        return credentials.browser.origin
    addressed = origin_of(f"http://{credentials.host or ''}")
    return public_origin(ctx.runtime.settings.public_url) or addressed or ""


async def invite(ctx: Context, request: InviteRequest) -> Invite:
    require_step_up(ctx)

    async def work(tx: AdminTransaction) -> Invite:
        member = await require_member(tx, request.id)
        if refusal := refusal_to_grant_sign_in(ctx.caller):
            raise refusal
        if not request.allow_reset and await memberships.has_password(tx, member.id):
            raise ApiError("ALREADY_EXISTS", "This member has a password already, which a link would reset.")
        return await add_invite(tx, member, link_origin(ctx))

    return await admin_transaction(ctx, work)


async def _read(
    database: Database, token: str, session: Session | None = None
) -> tuple[InviteRecord, OrganizationRecord, MemberRecord | None]:
    dead = ApiError(
        "AUTH_INVALID_CREDENTIALS", "This link was used, replaced or has expired. Ask for a new one."
    )
    found = await database[INVITES].find_one(
        {"token_hash": token_hash(token), "expires_at": {"$gt": now()}}, session=session
    )
    if found is None:
        raise dead
    link = InviteRecord.from_document(found)
    stored = await database[ORGANIZATIONS].find_one({"_id": link.organization_id}, session=session)
    if stored is None:
        raise dead
    organization = OrganizationRecord.from_document(stored)
    member = await _member(database, link.member_id, session)
    if (link.member_id and not member) or not await still_backed(database, organization, [link], session):
        raise dead
    if organization.suspended:
        raise ApiError("ORG_SUSPENDED")
    return link, organization, member


async def _member(database: Database, member_id: str | None, session: Session | None) -> MemberRecord | None:
    found = await database[MEMBERS].find_one({"_id": member_id}, session=session) if member_id else None
    return MemberRecord.from_document(found) if found else None


async def inspect(ctx: Context, token: str) -> InviteDetails:
    await throttle_address(ctx)
    link, organization, member = await _read(ctx.runtime.database, token)
    await forgive_address(ctx)
    tied = member and await ctx.runtime.database[MEMBERSHIPS].find_one({"_id": member.id})
    return InviteDetails(
        organization_name=organization.name,
        email=member.email if member else None,
        role=member.role if member else "admin",
        expires_at=link.expires_at,
        is_reset=bool(tied),
    )


async def accept(ctx: Context, request: InviteAcceptance) -> Me:
    database = ctx.runtime.database
    await throttle_address(ctx)
    link, _, invited = await _read(database, request.token)
    if invited and (request.email or request.name):
        raise invalid_field("email" if request.email else "name", "The invitation fixes this. Leave it out")
    email = invited.email if invited else request.email
    if email is None:
        raise invalid_field("email", "Give the address that the first admin will sign in with")
    # The operator's link must also let in someone whose attempts a stranger has used up.
    if link.issuer_type != "operator":
        await throttle_email(ctx, email)
    password_hash = await hash_password(ctx, email, request.password)
    known = await database[ACCOUNTS].find_one({"email": email, "password_hash": password_hash})
    if known:
        await check_at_sign_in(ctx, AccountRecord.from_document(known), request.second_factor)

    async def work(tx: AdminTransaction) -> OpenedSession:
        # A change of email ends the link, so if it still stands, it is still for `email`.
        _, _, member = await _read(database, request.token, tx.session)
        if member is None:
            first = NewMember(name=request.name or email[:200], email=email, role="admin")
            member = await add_member(tx, first)
        if member.role == "admin":
            # The set-up link has done its job, or is no longer needed.
            await tx.collection(INVITES).delete({"member_id": None})
        account_id = await _account_for(tx, email, password_hash)
        had_factor = member.id in await memberships.with_second_factor(database, [member.id], tx.session)
        await memberships.link_account(tx, member.id, account_id)
        checked = request.second_factor if known and known["_id"] == account_id else None
        opened = await open_checked_session(ctx, tx, account_id, member, checked)
        has_factor = bool(opened.caller.session and opened.caller.session.has_second_factor)
        tx.record(
            "member.inviteAccepted",
            member,
            {"second_factor_enabled": had_factor},
            {"second_factor_enabled": has_factor},
        )
        return opened

    return await finish_sign_in(ctx, await admin_transaction_in(ctx, link.organization_id, work))


async def _account_for(tx: AdminTransaction, email: str, password_hash: str) -> str:
    accounts = tx.database[ACCOUNTS]
    found = await accounts.find_one({"email": email, "password_hash": password_hash}, session=tx.session)
    if found:
        return str(found["_id"])
    account = AccountRecord(id=new_id("acc"), email=email, password_hash=password_hash)
    await accounts.insert_one(account.to_document(), session=tx.session)
    return account.id
