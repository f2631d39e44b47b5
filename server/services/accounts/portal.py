"""Portal links, with which the operator's own site signs a customer in, and the sessions that they open.

The operator vouches for the person, and nobody proves the email. So neither touches an account.

A link's token is in the URL's fragment, which browsers do not send to a server. A portal session is in no
account's `session.list`.
"""

import secrets
from datetime import datetime, timedelta

from schemas.accounts import Me, PortalEntry
from schemas.errors import ApiError
from server.auth.account_records import (
    SESSIONS,
    PortalGrant,
    PortalLinkRecord,
    SessionRecord,
    portal_link_hash,
    token_hash,
)
from server.auth.records import MemberRecord
from server.auth.sessions import may_sign_in, portal_key_is_live
from server.rpc.context import Context
from server.services.accounts.sign_in import (
    OpenedSession,
    browser_of,
    finish_sign_in,
    forgive_address,
    open_session,
    throttle_address,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction_in
from server.store.ids import new_id, now

_LIFE = timedelta(minutes=5)


async def add_link(tx: AdminTransaction, member: MemberRecord, grant: PortalGrant) -> tuple[str, datetime]:
    """Store a new link beside the member's others, and return its token and its end."""
    token = secrets.token_hex(32)
    link = PortalLinkRecord(
        id=new_id("lnk"),
        token_hash=portal_link_hash(token),
        organization_id=member.organization_id,
        member_id=member.id,
        grant=grant,
        expires_at=now() + _LIFE,
    )
    await tx.collection(SESSIONS).insert(link.to_document())
    tx.record("member.portalLinkIssued", member, after={"role": grant["role"]})
    return token, link.expires_at


async def use_link(ctx: Context, request: PortalEntry) -> Me:
    database = ctx.runtime.database
    dead = ApiError(
        "AUTH_INVALID_CREDENTIALS",
        "This link was used or has expired. Open the dashboard again from the site that sent you here.",
    )
    await throttle_address(ctx)
    found = await database[SESSIONS].find_one(
        {"token_hash": portal_link_hash(request.token), "expires_at": {"$gt": now()}}
    )
    if found is None:
        raise dead
    link = PortalLinkRecord.from_document(found)
    await forgive_address(ctx)

    async def work(tx: AdminTransaction) -> OpenedSession:
        # A refusal below undoes the transaction, and so leaves the link unused.
        unused = await tx.collection(SESSIONS).take(link.id)
        stored = await tx.members.get(link.member_id)
        member = MemberRecord.from_document(stored) if stored else None
        if not (unused and member and may_sign_in(member)):
            raise dead
        if not await portal_key_is_live(database, link.grant, tx.session):
            raise dead
        if tx.organization.suspended:
            raise ApiError("ORG_SUSPENDED")
        if not request.replace_session:
            await _require_no_other_session(ctx, tx, member)
        opened = await open_session(ctx, tx, None, member, portal=link.grant)
        tx.record("member.portalLinkUsed", member, after={"role": opened.caller.role})
        return opened

    return await finish_sign_in(ctx, await admin_transaction_in(ctx, link.organization_id, work))


async def _require_no_other_session(ctx: Context, tx: AdminTransaction, member: MemberRecord) -> None:
    """Refuse if the browser is signed in, unless by an earlier link for the same member.

    Any customer can get a link, and any page can send a browser to it. Unasked, that would sign someone
    out, and leave them working in a stranger's organization.
    """
    cookie = browser_of(ctx).token
    alive = {"token_hash": token_hash(cookie or ""), "expires_at": {"$gt": now()}}
    if cookie and (found := await tx.database[SESSIONS].find_one(alive, session=tx.session)):
        present = SessionRecord.from_document(found)
        if not (present.portal and present.member_id == member.id):
            raise ApiError(
                "ALREADY_EXISTS",
                "This browser has another session. Pass replaceSession to end it and use the link.",
            )
