"""Tokens: short-lived stand-ins for a key, for web pages to hold.

Only a token's hash is stored, so a stolen database forges none. Its record names a secret of its key, and
each call checks that key as if the secret had been sent. The console's links and sessions are tokens too, of
an operator key.
"""

import re
from dataclasses import dataclass
from datetime import datetime

from schemas.base import Role
from schemas.errors import ApiError
from schemas.scopes import ALL, ROLE_RANK
from server.auth import key_format
from server.auth.account_records import token_hash
from server.auth.records import KeyRecord, MemberRecord, Record
from server.store.ids import now
from server.store.indexes.registry import declare_index

TOKENS = "tokens"
CONSOLE_ENDED = "This link or session has ended. `tenantrpc operator-keys link` makes a new link."

declare_index(TOKENS, "organization_id", "_id")
# Kept a while longer, so that a page is told that its token has expired, not that it is wrong.
declare_index(TOKENS, "expires_at", expireAfterSeconds=900)

_SHAPE = re.compile(r"[A-Za-z][A-Za-z0-9]{0,15}_token_(?:live|test)_[0-9A-Za-z]{54}")


@dataclass(slots=True, kw_only=True)
class TokenRecord(Record):
    """Its id is its hash."""

    organization_id: str
    key_id: str
    lookup: str
    """The lookup of the secret that made the token."""
    epoch: int
    role: Role
    scopes: list[str]
    subject: str | None
    expires_at: datetime
    owner_epoch: int = 0
    max_units: int | None = None
    is_link: bool = False
    """Set for a link into the console, which can only be traded for a session."""

    def ended_error(self, key: KeyRecord, owner: MemberRecord | None, role: Role) -> ApiError | None:
        """Return why the token no longer works, though its key does. `role` is the key's effective role."""
        if self.expires_at <= now():
            message = CONSOLE_ENDED if key.is_operators else "This token has expired. Get a new one."
            return ApiError("AUTH_KEY_EXPIRED", message)
        in_force = key.id, key.token_epoch, owner.token_epoch if owner else 0, role
        if (self.key_id, self.epoch, self.owner_epoch, self.role) != in_force:
            return ApiError("AUTH_KEY_EXPIRED", "This token ended when its key changed. Get a new one.")
        return None


def new_token(prefix: str, environment: str) -> str:
    return key_format.generate(prefix, "token", environment).whole


def console_hash(text: str) -> str:
    """Hash a token of the console. With the prefix, no tenants' route finds it, in any release."""
    return f"console:{token_hash(text)}"


def is_token(text: str) -> bool:
    """Whether the text claims to be a token. It may still be wrong."""
    return "_token_" in text and _SHAPE.fullmatch(text) is not None


def ends_tokens(before: KeyRecord, after: KeyRecord) -> bool:
    """Whether a change to a key ends its tokens for good: it is disabled, or has lost or swapped a right."""
    return (
        not after.enabled
        or not (ALL in after.scopes or set(after.scopes) >= set(before.scopes))
        or any(
            getattr(before, name) != getattr(after, name)
            for name in ("owner_id", "persona_id", "allowed_ips")
        )
    )


def ends_owners_tokens(before: MemberRecord, after: MemberRecord) -> bool:
    """Whether a change to a member ends the tokens of their keys for good."""
    return not after.active or after.anonymous or ROLE_RANK[after.role] < ROLE_RANK[before.role]
