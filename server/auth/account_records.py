"""Sign-ins as they are stored: accounts, the members that they open, sessions and one-time links.

Nobody proves that an email address is theirs, so an address identifies no one. An account is an address
together with a password, and it opens exactly the members whose invitations were accepted with both.
"""

import hashlib
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TypedDict

from schemas.base import Role
from server.auth.records import Record
from server.store.indexes.registry import declare_index

ACCOUNTS = "accounts"
# One document for each member who can sign in: the member's id, `organization_id` and `account_id`.
MEMBERSHIPS = "memberships"
# Also holds the portal links that are not used yet, so whatever ends a member's sessions ends those too.
SESSIONS = "sessions"
INVITES = "invites"

declare_index(ACCOUNTS, "email", "password_hash", unique=True)
declare_index(MEMBERSHIPS, "account_id")
declare_index(SESSIONS, "token_hash", unique=True)
declare_index(SESSIONS, "account_id")
declare_index(SESSIONS, "member_id")
declare_index(SESSIONS, "expires_at", expireAfterSeconds=0)
declare_index(INVITES, "token_hash", unique=True)
declare_index(INVITES, "organization_id", "member_id", unique=True)
declare_index(INVITES, "expires_at", expireAfterSeconds=0)

SESSION_LIFE = timedelta(days=7)
SESSION_IDLE = timedelta(hours=24)


def token_hash(token: str) -> str:
    """Hash a session's or an invitation's token for storage.

    A token has 256 random bits, so a fast hash is enough.
    """
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def portal_link_hash(token: str) -> str:
    """Hash a portal link's token. The prefix keeps it from ever matching a session cookie's hash."""
    return f"link:{token_hash(token)}"


class StoredPasskey(TypedDict):
    id: str
    name: str
    host: str
    credential_id: bytes
    public_key: bytes
    sign_count: int
    created_at: datetime


class SignInChallenge(TypedDict):
    value: bytes
    until: datetime


@dataclass(slots=True, kw_only=True)
class AccountRecord(Record):
    email: str
    password_hash: str = field(repr=False)
    totp_secret: str | None = field(default=None, repr=False)
    # The 30-second step of the last accepted code. Only a later one is accepted.
    totp_step: int = 0
    passkeys: list[StoredPasskey] = field(default_factory=list)
    last_member_id: str | None = None
    second_factor_enabled: bool = False
    recovery_code_hashes: list[str] = field(default_factory=list, repr=False)
    # The challenges that a passkey may sign to sign in. They are here since there is no session yet.
    sign_in_challenges: list[SignInChallenge] = field(default_factory=list, repr=False)

    @property
    def factor_count(self) -> int:
        return bool(self.totp_secret) + len(self.passkeys)


class PortalGrant(TypedDict):
    """What the operator gave with a portal link. It passes to the session that the link opens."""

    key_id: str
    """The operator key that issued the link."""
    role: Role
    """The highest role that the session has."""
    return_url: str | None


@dataclass(slots=True, kw_only=True)
class PortalLinkRecord(Record):
    token_hash: str = field(repr=False)
    organization_id: str
    member_id: str
    grant: PortalGrant
    expires_at: datetime


@dataclass(slots=True, kw_only=True)
class SessionRecord(Record):
    """A dashboard session. It has either an account or, if a portal link opened it, `portal`.

    Its member never changes, so a call that is under way cannot find itself in another organization.
    """

    token_hash: str = field(repr=False)
    account_id: str | None
    organization_id: str
    member_id: str
    proved_at: datetime
    last_seen_at: datetime
    expires_at: datetime
    ip: str | None
    user_agent: str | None
    portal: PortalGrant | None = None
    has_second_factor: bool = False
    """Whether the account's second factor is on, and so was given to open this session."""
    factor_proved_at: datetime | None = None
    """When a code, a passkey or a recovery code was last given in it."""


def session_end(signed_in_at: datetime, last_seen_at: datetime) -> datetime:
    return min(signed_in_at + SESSION_LIFE, last_seen_at + SESSION_IDLE)


@dataclass(slots=True, kw_only=True)
class InviteRecord(Record):
    token_hash: str = field(repr=False)
    organization_id: str
    member_id: str | None
    """None for the link that sets up the first admin."""
    issuer_type: str
    issuer_id: str | None
    expires_at: datetime
