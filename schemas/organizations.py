"""Inputs and results of the `organization` and `members` namespaces."""

import re
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from schemas.base import Input, MemberId, Name, OrganizationId, Output, Role, absent
from schemas.key_policies import KeyPolicies
from schemas.limits import SharedLimits, SharedLimitsInput


def _email(text: str) -> str:
    address = text.strip().lower()
    if not re.fullmatch(r"[^@\s]+@[^@\s]+", address) or not address.isprintable() or len(address) > 254:
        raise ValueError("Give an email address, such as admin@example.com")
    return address


Email = Annotated[str, Field(max_length=254, examples=["admin@example.com"]), AfterValidator(_email)]
KEY_PREFIX_PATTERN = r"^[A-Za-z][A-Za-z0-9]{0,15}$"
KeyPrefix = Annotated[str, Field(pattern=KEY_PREFIX_PATTERN, examples=["trk"])]
SignInState = Literal["none", "invited", "ready"]
KeyCap = Annotated[int, Field(ge=1, le=10_000_000, examples=[5])]


class Organization(Output):
    id: OrganizationId
    name: Name
    key_prefix: KeyPrefix
    max_keys_per_owner: KeyCap
    max_keys_per_persona: KeyCap
    max_keys: KeyCap
    keys_may_manage_keys: bool
    require_organization_header: bool
    reveal_auth_reasons: bool
    monthly_message_limit: int | None
    created_at: datetime
    require_second_factor: bool
    max_key_lifetime_days: int | None
    max_secret_age_days: int | None
    disable_unused_after_days: int | None


class _Settings(Input):
    name: Name = absent()
    """The organization's name."""
    key_prefix: KeyPrefix = absent()
    """The first part of keys issued from now on: up to 16 letters and digits."""
    max_keys_per_owner: KeyCap = absent()
    """The most keys, not revoked or expired, that one member may own."""
    max_keys_per_persona: KeyCap = absent()
    """The most such keys that may be bound to one persona."""
    max_keys: KeyCap = absent()
    """The most such keys in the organization. A plan's lower cap wins."""
    keys_may_manage_keys: bool = absent()
    """Off: managing keys, and changing this setting or a key policy, need a dashboard session."""
    require_organization_header: bool = absent()
    """Off: the key alone names the organization. A wrong header is still refused."""
    reveal_auth_reasons: bool = absent()
    """Off: revoked, disabled and expired keys all read AUTH_INVALID_KEY."""
    monthly_message_limit: Annotated[int, Field(ge=0, le=10**12)] | None = absent()
    """The most chat messages in a UTC month. Null is no limit. A plan's limit holds as well."""
    require_second_factor: bool = absent()
    """On: members sign in with an authenticator code or a passkey, besides their password."""


# pydantic lists the last base's fields first, so the policies are the last positional params.
class OrganizationUpdate(KeyPolicies, _Settings):
    pass


class Member(Output):
    id: MemberId
    email: Email | None
    name: Name
    role: Role
    active: bool
    anonymous: bool
    sign_in: SignInState
    """Whether the member has a password for the dashboard, or a working link to choose one."""
    created_at: datetime
    limits: SharedLimits | None
    """What all of the member's keys and sessions share."""
    second_factor_enabled: bool
    """Whether the member signs in with a code or a passkey as well as a password."""


class NewMember(Input):
    name: Name
    """The member's name."""
    email: Email | None = None
    """Unique within the organization. Needed to sign in to the dashboard."""
    role: Role = "member"
    """The highest role that the member's keys have."""
    active: bool = True
    """An inactive member's keys are refused."""
    anonymous: bool = False
    """An anonymous member's keys are refused."""
    limits: SharedLimitsInput | None = None
    """Windows and a quota that all of the member's keys and sessions share."""


class MemberReference(Input):
    id: MemberId
    """The member's id."""


class MemberUpdate(MemberReference):
    name: Name = absent()
    """The member's name."""
    email: Email | None = absent()
    """Unique within the organization. Changing it takes away the member's sign-in."""
    role: Role = absent()
    """Lowering it narrows the member's keys at their next call."""
    active: bool = absent()
    """An inactive member's keys are refused."""
    anonymous: bool = absent()
    """An anonymous member's keys are refused."""
    limits: SharedLimitsInput | None = absent()
    """Replaces the limits that the member's keys and sessions share. Null removes them."""


class InviteRequest(MemberReference):
    allow_reset: bool = True
    """With false, a member who has a password already is refused with ALREADY_EXISTS."""


class Invite(Output):
    url: str = Field(examples=["https://api.example.com/dashboard/#/invite/9f86d081884c7d65…"])
    """Works once. Whoever opens it can sign in as the member."""
    expires_at: datetime


class Removed(Output):
    removed: Literal[True] = True
