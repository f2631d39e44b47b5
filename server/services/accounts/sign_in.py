"""Starting, listing and ending dashboard sessions."""

import secrets
from typing import NamedTuple

from schemas.accounts import Me, Membership, Passkey, Portal, SessionInfo
from schemas.errors import ApiError, not_found
from schemas.scopes import BUILT_IN_SCOPES, ROLE_RANK
from server.auth import throttles
from server.auth.account_records import (
    ACCOUNTS,
    MEMBERSHIPS,
    SESSIONS,
    AccountRecord,
    PortalGrant,
    SessionRecord,
    session_end,
    token_hash,
)
from server.auth.browser import BrowserRequest
from server.auth.caller import Caller
from server.auth.records import MemberRecord
from server.auth.sessions import lacks_second_factor, may_sign_in, member_mismatch
from server.auth.throttles import SWITCHES
from server.rpc.context import Context
from server.services.admin_transaction import (
    AdminTransaction,
    admin_transaction,
    admin_transaction_in,
    author_of,
)
from server.services.organizations.memberships import end_sessions, members_of_account
from server.services.step_up_checks import STEP_UP_LIFETIME
from server.store.database import Document, Session
from server.store.ids import new_id, now

_SESSIONS_KEPT = 50


class OpenedSession(NamedTuple):
    token: str
    caller: Caller


def browser_of(ctx: Context) -> BrowserRequest:
    assert ctx.request_state.credentials.browser is not None
    return ctx.request_state.credentials.browser


def session_of(ctx: Context) -> SessionRecord:
    assert ctx.caller.session is not None
    return ctx.caller.session


def account_id_of(ctx: Context) -> str:
    """Return the id of the caller's account, or refuse a portal session, which has none.

    Every query by account takes its id from here. A None in a filter would match all portal sessions.
    """
    account_id = session_of(ctx).account_id
    if account_id is None:
        raise ApiError(
            "SESSION_REQUIRED", "A session from a portal link has no account. Sign in with a password."
        )
    return account_id


async def account_of(ctx: Context, session: Session | None = None) -> AccountRecord:
    return await _account(ctx, account_id_of(ctx), session)


async def _account(ctx: Context, account_id: str, session: Session | None = None) -> AccountRecord:
    found = await ctx.runtime.database[ACCOUNTS].find_one({"_id": account_id}, session=session)
    if found is None:
        raise ApiError("AUTH_SESSION_EXPIRED")
    return AccountRecord.from_document(found)


def _network(ctx: Context) -> str:
    return throttles.network_of(ctx.request_state.credentials.address)


async def throttle_address(ctx: Context) -> None:
    await throttles.SIGN_IN_BY_ADDRESS.spend(ctx.runtime.limiter, _network(ctx))
    await throttles.ANY_SIGN_IN_BY_ADDRESS.spend(ctx.runtime.limiter, _network(ctx))


async def throttle_email(ctx: Context, email: str) -> None:
    """Count an attempt on `email`. Every call that tells whether a password fits it must do so."""
    await throttles.SIGN_IN_BY_BOTH.spend(ctx.runtime.limiter, email, _network(ctx))
    await throttles.SIGN_IN_BY_EMAIL.spend(ctx.runtime.limiter, email)


async def forgive_address(ctx: Context) -> None:
    await throttles.SIGN_IN_BY_ADDRESS.give_back(ctx.runtime.limiter, _network(ctx))


async def forgive_sign_in(ctx: Context, account: AccountRecord) -> None:
    """Give back the one attempt that was right.

    Earlier ones stay, since a guesser can have an account of their own under the same email.
    """
    limiter = ctx.runtime.limiter
    await throttles.RIGHT_PASSWORDS.spend(limiter, account.id)
    await forgive_address(ctx)
    await throttles.SIGN_IN_BY_BOTH.give_back(limiter, account.email, _network(ctx))
    await throttles.SIGN_IN_BY_EMAIL.give_back(limiter, account.email)


async def open_session(
    ctx: Context,
    tx: AdminTransaction,
    account_id: str | None,
    member: MemberRecord,
    after: SessionRecord | None = None,
    *,
    portal: PortalGrant | None = None,
    with_factor: bool = False,
) -> OpenedSession:
    """Replace the browser's session. One that continues `after` keeps its age and its last step-up.

    Every sign-in ends here, so this is where a password without a factor is refused if the second factor is
    on.
    """
    assert (account_id is None) != (portal is None)
    browser, moment, token = browser_of(ctx), now(), secrets.token_hex(32)
    signed_in_at = after.created_at if after else moment
    session = SessionRecord(
        id=new_id("web"),
        created_at=signed_in_at,
        token_hash=token_hash(token),
        account_id=account_id,
        organization_id=member.organization_id,
        member_id=member.id,
        proved_at=after.proved_at if after else moment,
        last_seen_at=moment,
        expires_at=session_end(signed_in_at, moment),
        ip=ctx.request_state.credentials.address,
        user_agent=browser.user_agent,
        portal=portal,
        factor_proved_at=after.factor_proved_at if after else moment if with_factor else None,
    )
    if account_id:
        # A write, so that this conflicts with a change of credentials that would miss the new session.
        account = await tx.database[ACCOUNTS].find_one_and_update(
            {"_id": account_id},
            {"$set": {"last_member_id": member.id}, "$inc": {"revision": 1}},
            session=tx.session,
        )
        if account and AccountRecord.from_document(account).second_factor_enabled:
            if not (with_factor or (after and after.has_second_factor)):
                raise ApiError("AUTH_SESSION_EXPIRED", "A second factor was just turned on. Sign in again.")
            session.has_second_factor = True
    sessions = tx.database[SESSIONS]
    if browser.token:
        await end_sessions(tx, {"token_hash": token_hash(browser.token)})
    await sessions.insert_one(session.to_document(), session=tx.session)
    alike: Document = (
        {"member_id": member.id, "portal": {"$ne": None}} if portal else {"account_id": account_id}
    )
    own = sessions.find(alike, session=tx.session).sort("last_seen_at", -1)
    if surplus := [found["_id"] async for found in own.skip(_SESSIONS_KEPT)]:
        await end_sessions(tx, {"_id": {"$in": surplus}})
    tx.author = author_of(ctx, member)
    return OpenedSession(
        token, Caller.of_session(session, tx.organization, member, ctx.runtime.api.app.member_scopes)
    )


async def finish_sign_in(ctx: Context, opened: OpenedSession) -> Me:
    ctx.request_state.cookie = browser_of(ctx).cookie(opened.token)
    return await describe(ctx, opened.caller)


async def member_to_open(tx: AdminTransaction, member_id: str, account_id: str) -> MemberRecord | None:
    tied = await tx.collection(MEMBERSHIPS).count({"_id": member_id, "account_id": account_id})
    found = await tx.members.get(member_id) if tied else None
    return member if found and may_sign_in(member := MemberRecord.from_document(found)) else None


async def switch(ctx: Context, organization_id: str) -> Me:
    account_id = account_id_of(ctx)
    # Each switch stores an audit event, and no allowance may keep an admin from their keys.
    await SWITCHES.spend(ctx.runtime.limiter, account_id)
    choices = await members_of_account(ctx.runtime.database, account_id)
    chosen = next((member for member, _ in choices if member.organization_id == organization_id), None)
    if chosen is None:
        raise not_found("organization")

    async def work(tx: AdminTransaction) -> OpenedSession:
        await ctx.recheck_caller()
        member = await member_to_open(tx, chosen.id, account_id)
        if member is None:
            raise not_found("organization")
        if tx.organization.suspended:
            raise ApiError("ORG_SUSPENDED")
        opened = await open_session(ctx, tx, account_id, member, after=session_of(ctx))
        tx.record("member.signedIn", member)
        return opened

    return await finish_sign_in(ctx, await admin_transaction_in(ctx, organization_id, work))


async def _is_of_person(ctx: Context, session: SessionRecord, member_id: str) -> bool:
    """Whether the session is that member's, or their account's in another organization.

    Someone who signs out in an older tab and walks away must not be left signed in.
    """
    if member_id == session.member_id or session.account_id is None:
        return member_id == session.member_id
    tied = {"_id": member_id, "account_id": session.account_id}
    return await ctx.runtime.database[MEMBERSHIPS].find_one(tied) is not None


async def logout(ctx: Context) -> None:
    browser = browser_of(ctx)
    if browser.token and (session := await ctx.runtime.admission.sessions.find(browser.token)):
        if browser.member_id and not await _is_of_person(ctx, session, browser.member_id):
            raise member_mismatch()
        where = {"_id": session.id}
        try:
            await admin_transaction_in(ctx, session.organization_id, lambda tx: end_sessions(tx, where))
        except ApiError as error:
            # The session has ended already if its organization was deleted.
            if error.reason != "NOT_FOUND":
                raise
    ctx.request_state.cookie = browser.cookie(None)


async def describe(ctx: Context, caller: Caller) -> Me:
    session, member = caller.session, caller.owner
    assert session is not None and member is not None
    account = await _account(ctx, session.account_id) if session.account_id else None
    if account:
        choices = await members_of_account(ctx.runtime.database, account.id)
        roles = [(organization, each.role) for each, organization in choices]
    else:
        roles = [(caller.organization, caller.role)]
    email = account.email if account else member.email
    assert email is not None
    return Me(
        member_id=member.id,
        name=member.name,
        email=email,
        organization_id=member.organization_id,
        role=caller.role,
        scopes=caller.scopes,
        scopes_by_role={
            role: [scope for scope in scopes if scope not in ctx.runtime.api.unused_scopes]
            for role, scopes in BUILT_IN_SCOPES.items()
            if ROLE_RANK[role] <= ROLE_RANK[caller.role]
        },
        memberships=[
            Membership(
                organization_id=organization.id,
                organization_name=organization.name,
                role=role,
                requires_second_factor=organization.require_second_factor,
            )
            for organization, role in roles
            if not organization.suspended
        ],
        has_totp=account is not None and account.totp_secret is not None,
        passkeys=[Passkey.model_validate(passkey) for passkey in account.passkeys] if account else [],
        step_up_expires_at=session.proved_at + STEP_UP_LIFETIME,
        portal=Portal(return_url=session.portal["return_url"]) if session.portal else None,
        second_factor_enabled=account is not None and account.second_factor_enabled,
        recovery_codes_left=len(account.recovery_code_hashes) if account else 0,
        must_enable_second_factor=lacks_second_factor(caller),
    )


async def list_sessions(ctx: Context) -> list[SessionInfo]:
    own, account_id = session_of(ctx), account_id_of(ctx)
    alive = ctx.runtime.database[SESSIONS].find({"account_id": account_id, "expires_at": {"$gt": now()}})
    return [
        SessionInfo.model_validate(found | {"id": found["_id"], "current": found["_id"] == own.id})
        async for found in alive.sort("_id", -1)
    ]


async def end(ctx: Context, session_id: str) -> None:
    where = {"_id": session_id, "account_id": account_id_of(ctx)}
    if not await admin_transaction(ctx, lambda tx: end_sessions(tx, where)):
        raise not_found("session")
    if session_id == session_of(ctx).id:
        ctx.request_state.cookie = browser_of(ctx).cookie(None)
