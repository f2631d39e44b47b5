"""From a session cookie to a caller.

Nothing is cached: every call reads the session, its member and its organization, so none can be stale.
"""

import asyncio
from collections.abc import Sequence
from datetime import timedelta

from schemas.errors import ApiError
from server.auth.account_records import SESSIONS, PortalGrant, SessionRecord, session_end, token_hash
from server.auth.browser import BrowserRequest
from server.auth.caller import Caller
from server.auth.directory import Directory
from server.auth.lease import CacheLease
from server.auth.records import KEYS, MemberRecord
from server.store.database import Database, Session
from server.store.ids import now
from server.tasks import Coalescer

_NOTED_EVERY = timedelta(minutes=1)
_READ_SECONDS = 5


def may_sign_in(member: MemberRecord) -> bool:
    return member.active and not member.anonymous


def member_mismatch() -> ApiError:
    return ApiError(
        "ORG_MISMATCH", "X-Member-ID is not the member who is signed in now. Ask session.me without it."
    )


def lacks_second_factor(caller: Caller) -> bool:
    """Whether the caller is signed in without the second factor that their organization requires.

    A portal session has no account to hold one. The operator's site answers for who it is.
    """
    session = caller.session
    if session is None or session.portal:
        return False
    return caller.organization.require_second_factor and not session.has_second_factor


async def portal_key_is_live(database: Database, grant: PortalGrant, session: Session | None = None) -> bool:
    """Whether the operator key that issued a portal link is still live.

    Revoking a key that leaked must also shut out whoever signed in with its links.
    """
    live = {"_id": grant["key_id"], "revoked_at": None}
    return await database[KEYS].find_one(live, {"_id": True}, session=session) is not None


class SessionAuthenticator:
    def __init__(self, database: Database, lease: CacheLease, member_scopes: Sequence[str]) -> None:
        self._member_scopes = member_scopes
        self._database = database
        self._sessions = database[SESSIONS]
        self._lease = lease
        # Reads are batched, so that a flood of cookies, right or wrong, cannot take up the database.
        directory = Directory(database)
        self._by_token = Coalescer(self._find_by_token, batch=500, seconds=_READ_SECONDS)
        self._members = Coalescer(directory.members, batch=500, seconds=_READ_SECONDS)
        self._organizations = Coalescer(directory.organizations, batch=500, seconds=_READ_SECONDS)

    async def find(self, token: str) -> SessionRecord | None:
        """The session that a cookie names, unless it has ended."""
        return await self._by_token.get(token_hash(token))

    async def _find_by_token(self, hashes: list[str]) -> dict[str, SessionRecord]:
        cursor = self._sessions.find({"token_hash": {"$in": hashes}, "expires_at": {"$gt": now()}})
        return {
            found["token_hash"]: SessionRecord.from_document(found) for found in await cursor.to_list(None)
        }

    async def check(self, browser: BrowserRequest, organization_id: str | None) -> Caller:
        # A deposed primary still answers plain reads. The lease expires before a write elsewhere returns.
        await self._lease.renew()
        session = await self.find(browser.token) if browser.token else None
        if session is None:
            raise ApiError("AUTH_SESSION_EXPIRED")
        member, organization = await asyncio.gather(
            self._members.get(session.member_id), self._organizations.get(session.organization_id)
        )
        if not (member and organization and may_sign_in(member)):
            raise ApiError("AUTH_SESSION_EXPIRED")
        if session.portal and not await portal_key_is_live(self._database, session.portal):
            raise ApiError("AUTH_SESSION_EXPIRED")
        if organization_id not in (None, organization.id):
            raise ApiError("ORG_MISMATCH")
        if browser.member_id not in (None, member.id):
            raise member_mismatch()
        if organization.suspended:
            raise ApiError("ORG_SUSPENDED")
        return Caller.of_session(session, organization, member, self._member_scopes)

    async def note_use(self, session: SessionRecord) -> None:
        """Extend an idle session. Do not call it inside a transaction, which may have locked the session."""
        moment = now()
        if moment - session.last_seen_at >= _NOTED_EVERY:
            seen = {"last_seen_at": moment, "expires_at": session_end(session.created_at, moment)}
            await self._sessions.update_one({"_id": session.id}, {"$set": seen})
