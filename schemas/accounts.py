"""Inputs and results of the `session` namespace."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AnyHttpUrl, Field, model_validator

from schemas.base import Input, MemberId, Name, OrganizationId, Output, Role
from schemas.organizations import Email
from schemas.scopes import Scope

_EXAMPLE_PASSWORD = "correct horse battery staple"

Password = Annotated[str, Field(min_length=1, max_length=256, examples=[_EXAMPLE_PASSWORD])]
NewPassword = Annotated[str, Field(min_length=12, max_length=256, examples=[_EXAMPLE_PASSWORD])]
Code = Annotated[str, Field(pattern=r"^[0-9]{6}$", examples=["492039"])]
RecoveryCode = Annotated[str, Field(min_length=1, max_length=64, examples=["7kq2-m9xd-4hvt-0bce"])]
SessionId = Annotated[str, Field(min_length=1, max_length=128, examples=["web_0663f1c2a4b5d07c1e9a52f3b8"])]
PasskeyId = Annotated[str, Field(min_length=1, max_length=128, examples=["psk_0663f1c2a4b5d07c1e9a52f3b8"])]


def _web_address(text: str) -> str:
    """Accept only what a browser reads as written, since the dashboard links to it."""
    try:
        url = AnyHttpUrl(text)
        if not (re.fullmatch(r"(?i)https?://[^/\\\s][^\\\s]*", text) and text.isprintable()):
            raise ValueError
    except ValueError:
        raise ValueError("Give a whole http or https address, such as https://example.com/account") from None
    if url.username or url.password:
        raise ValueError("The customer sees this address. Leave the user and password out of it")
    return text


ReturnUrl = Annotated[
    str, Field(max_length=2000, examples=["https://example.com/account"]), AfterValidator(_web_address)
]


def _require_exactly_one(proof: Input, names: str) -> None:
    if sum(value is not None for _, value in proof) != 1:
        raise ValueError(f"Give exactly one of {names}")


class SecondFactor(Input):
    """What is given beside the password. Exactly one field is set."""

    code: Code | None = None
    """A code from the authenticator app. Each is accepted once."""
    passkey: dict[str, Any] | None = None
    """The browser's answer to the `passkeyOptions` of SECOND_FACTOR_REQUIRED, as WebAuthn JSON."""
    recovery_code: RecoveryCode | None = None
    """One of the account's recovery codes, which this uses up."""

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        _require_exactly_one(self, "code, passkey and recoveryCode")
        return self


class Login(Input):
    email: Email
    """The address that the invitation was for."""
    password: Password
    """The password that it was accepted with."""
    second_factor: SecondFactor | None = None
    """Needed once the account has turned its second factor on."""


class Membership(Output):
    organization_id: OrganizationId
    organization_name: Name
    role: Role
    requires_second_factor: bool


class Passkey(Output):
    id: PasskeyId
    name: Name
    host: str = Field(examples=["api.example.com"])
    """The only host at which it works."""
    created_at: datetime


class Portal(Output):
    return_url: str | None = Field(examples=["https://example.com/account"])
    """The page of the operator's site at which to get a new link."""


class Me(Output):
    """Who is signed in."""

    member_id: MemberId
    name: Name
    email: Email
    organization_id: OrganizationId
    role: Role
    scopes: list[Scope]
    scopes_by_role: dict[str, list[Scope]]
    """The built-in scopes of each role that the member may give a key."""
    memberships: list[Membership]
    """The organizations that this sign-in opens."""
    has_totp: bool
    passkeys: list[Passkey]
    step_up_expires_at: datetime
    """From then on, sensitive calls need `session.stepUp`, or in a portal session a new link."""
    portal: Portal | None
    """Set if a portal link opened the session. It then has no account, and this one organization."""
    second_factor_enabled: bool
    """Whether signing in takes a code or a passkey as well as the password."""
    recovery_codes_left: int
    must_enable_second_factor: bool
    """The organization requires a second factor. Until it is on, the session can only set it up, or leave."""


class OrganizationChoice(Input):
    organization_id: OrganizationId
    """One of the `memberships` of `session.me`."""


class SessionInfo(Output):
    id: SessionId
    current: bool
    organization_id: OrganizationId
    ip: str | None
    user_agent: str | None
    created_at: datetime
    last_seen_at: datetime
    expires_at: datetime


class SessionReference(Input):
    id: SessionId
    """The session's id, from `session.list`."""


class Ended(Output):
    ended: Literal[True] = True


class InviteToken(Input):
    token: str = Field(min_length=1, max_length=128, examples=["9f86d081884c7d65…"])
    """The last part of the link."""


class InviteDetails(Output):
    organization_name: Name
    email: Email | None
    """Null for the link that sets up the first admin."""
    role: Role
    expires_at: datetime
    is_reset: bool
    """Whether the member has a password already, which the link replaces."""


class InviteAcceptance(InviteToken):
    password: NewPassword
    """At least 12 characters. The password of an account with the same email adds to that account."""
    email: Email | None = None
    """The first admin's address. Only the set-up link takes it."""
    name: Name | None = None
    """The first admin's name. Only the set-up link takes it."""
    second_factor: SecondFactor | None = None
    """Needed with the password of an account whose second factor is on. Ignored with a new password."""


class PortalEntry(InviteToken):
    replace_session: bool = False
    """Whether to end the browser's session even if it is another member's, or was opened with a password."""


class Proof(Input):
    password: Password | None = None
    """The account's password. It is refused while the second factor is on."""
    code: Code | None = None
    """A code from the authenticator app. Each is accepted once."""
    passkey: dict[str, Any] | None = None
    """The browser's answer to `session.challengePasskey`, as WebAuthn JSON."""
    recovery_code: RecoveryCode | None = None
    """One of the account's recovery codes, which this uses up."""

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        _require_exactly_one(self, "password, code, passkey and recoveryCode")
        return self


class PasswordChange(Input):
    new_password: NewPassword
    """At least 12 characters."""


class TotpEnrolment(Output):
    secret: str = Field(examples=["JBSWY3DPEHPK3PXP"])
    uri: str = Field(examples=["otpauth://totp/tenantrpc:admin%40example.com?secret=JBSWY3DPEHPK3PXP"])
    qr_code: str = Field(examples=["data:image/svg+xml;charset=utf-8,…"])
    """`uri` as an image."""


class TotpConfirmation(Input):
    code: Code
    """The code that the authenticator app shows now."""


class RecoveryCodes(Output):
    recovery_codes: list[RecoveryCode]
    """Each stands in for a code or a passkey once. They cannot be shown again."""


class PasskeyOptions(Output):
    options: dict[str, Any]
    """WebAuthn options as JSON, for `navigator.credentials`. Good for one answer, within five minutes."""


class NewPasskey(Input):
    name: Name
    """A label for people."""
    credential: dict[str, Any]
    """The browser's answer to `session.beginPasskey`, as WebAuthn JSON."""


class PasskeyReference(Input):
    id: PasskeyId
    """The passkey's id, from `session.me`."""
