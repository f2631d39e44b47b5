"""The dashboard's sign-in. Every procedure refuses keys; the public ones need no cookie yet."""

from schemas.accounts import (
    Ended,
    InviteAcceptance,
    InviteDetails,
    InviteToken,
    Login,
    Me,
    NewPasskey,
    OrganizationChoice,
    PasskeyOptions,
    PasskeyReference,
    PasswordChange,
    PortalEntry,
    Proof,
    RecoveryCodes,
    SessionInfo,
    SessionReference,
    TotpConfirmation,
    TotpEnrolment,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.accounts import (
    credentials,
    invites,
    login,
    passkeys,
    portal,
    second_factor,
    sign_in,
    step_up,
    totp,
)

session = Router("session", metered=False, session_only=True)

_OF_A_PROOF = ("AUTH_INVALID_CREDENTIALS", "RATE_LIMIT_EXCEEDED", "ORIGIN_NOT_ALLOWED")
_STEP_UP = "STEP_UP_REQUIRED"
_FACTOR = "SECOND_FACTOR_REQUIRED"
_IN_USE = "SECOND_FACTOR_IN_USE"


@session.mutation("login", scope=None, grows=False, public=True, errors=[*_OF_A_PROOF, _FACTOR])
async def log_in(ctx: Context, params: Login) -> Me:
    """Sign in to the organization that was used last, and set the session cookie.

    If the account's second factor is on, the right password alone gets SECOND_FACTOR_REQUIRED, with the
    `methods` that will do and any `passkeyOptions`. Repeat the call with `secondFactor`.
    """
    return await login.with_password(ctx, params)


@session.mutation(
    "logout", scope=None, grows=False, public=True, errors=["ORIGIN_NOT_ALLOWED", "ORG_MISMATCH"]
)
async def logout(ctx: Context) -> Ended:
    """End the cookie's session, if it has one, and clear the cookie."""
    await sign_in.logout(ctx)
    return Ended()


@session.mutation("inspectInvite", scope=None, grows=False, public=True, errors=_OF_A_PROOF)
async def inspect_invite(ctx: Context, params: InviteToken) -> InviteDetails:
    """What a one-time link is for. It is a mutation only to keep the token out of URLs."""
    return await invites.inspect(ctx, params.token)


@session.mutation(
    "acceptInvite", scope=None, grows=False, public=True, errors=[*_OF_A_PROOF, "ALREADY_EXISTS", _FACTOR]
)
async def accept_invite(ctx: Context, params: InviteAcceptance) -> Me:
    """Use up a one-time link: choose the password that opens its member, and sign in."""
    return await invites.accept(ctx, params)


@session.mutation(
    "usePortalLink",
    scope=None,
    grows=False,
    public=True,
    errors=[*_OF_A_PROOF, "ALREADY_EXISTS", "ORG_SUSPENDED"],
)
async def use_portal_link(ctx: Context, params: PortalEntry) -> Me:
    """Use up a link from the operator's own site, and sign in to its organization with no password.

    The session has no account, so of the other `session` procedures it can call only `me` and `logout`.
    """
    return await portal.use_link(ctx, params)


@session.query("me", scope=None, before_second_factor=True)
async def me(ctx: Context) -> Me:
    """Who is signed in, their organizations, and their ways to step up."""
    return await sign_in.describe(ctx, ctx.caller)


@session.mutation(
    "switchOrganization", scope=None, grows=False, before_second_factor=True, errors=["NOT_FOUND"]
)
async def switch_organization(ctx: Context, params: OrganizationChoice) -> Me:
    """Swap this session, and its cookie, for one in another of the account's organizations."""
    return await sign_in.switch(ctx, params.organization_id)


@session.query("list", scope=None)
async def list_sessions(ctx: Context) -> list[SessionInfo]:
    """The account's sessions in all of its organizations, newest first."""
    return await sign_in.list_sessions(ctx)


@session.mutation("end", scope=None, grows=False, errors=["NOT_FOUND"])
async def end_session(ctx: Context, params: SessionReference) -> Ended:
    """End one of the account's sessions."""
    await sign_in.end(ctx, params.id)
    return Ended()


@session.mutation(
    "stepUp",
    scope=None,
    grows=False,
    before_second_factor=True,
    errors=[*_OF_A_PROOF, _FACTOR],
    example={"password": "correct horse battery staple"},
)
async def prove(ctx: Context, params: Proof) -> Me:
    """Prove who you are with a password or a second factor. Sensitive calls then pass for five minutes."""
    return await step_up.step_up(ctx, params)


@session.mutation(
    "challengePasskey",
    scope=None,
    grows=False,
    before_second_factor=True,
    errors=["NOT_FOUND", "INVALID_REQUEST"],
)
async def challenge_passkey(ctx: Context) -> PasskeyOptions:
    """A challenge for a passkey to sign. The answer goes to `session.stepUp`."""
    return await passkeys.challenge(ctx)


@session.mutation("changePassword", scope=None, errors=[_STEP_UP])
async def change_password(ctx: Context, params: PasswordChange) -> Me:
    """Change the account's password. Every session ends, and the caller gets a new one."""
    return await credentials.change_password(ctx, params.new_password)


@session.mutation(
    "beginTotp", scope=None, before_second_factor=True, heavy=True, returns_secret=True, errors=[_STEP_UP]
)
async def begin_totp(ctx: Context) -> TotpEnrolment:
    """A secret for an authenticator app. It counts once `session.addTotp` confirms it."""
    return await totp.begin(ctx)


@session.mutation("addTotp", scope=None, before_second_factor=True, errors=[_STEP_UP])
async def add_totp(ctx: Context, params: TotpConfirmation) -> Me:
    """Finish setting up an authenticator app. It replaces any earlier one."""
    await totp.confirm(ctx, params.code)
    return await me(ctx)


@session.mutation("removeTotp", scope=None, grows=False, errors=[_STEP_UP, _IN_USE])
async def remove_totp(ctx: Context) -> Me:
    """Stop accepting codes from the authenticator app."""
    await totp.remove(ctx)
    return await me(ctx)


@session.mutation("beginPasskey", scope=None, before_second_factor=True, errors=[_STEP_UP, "INVALID_REQUEST"])
async def begin_passkey(ctx: Context) -> PasskeyOptions:
    """Options for making a passkey. The answer goes to `session.addPasskey`."""
    return await passkeys.begin(ctx)


@session.mutation(
    "addPasskey",
    scope=None,
    before_second_factor=True,
    errors=[_STEP_UP, "INVALID_REQUEST", "ALREADY_EXISTS"],
)
async def add_passkey(ctx: Context, params: NewPasskey) -> Me:
    """Finish adding a passkey."""
    await passkeys.add(ctx, params)
    return await me(ctx)


@session.mutation("removePasskey", scope=None, grows=False, errors=[_STEP_UP, "NOT_FOUND", _IN_USE])
async def remove_passkey(ctx: Context, params: PasskeyReference) -> Me:
    """Stop accepting a passkey."""
    await passkeys.remove(ctx, params.id)
    return await me(ctx)


@session.mutation(
    "enableSecondFactor",
    scope=None,
    before_second_factor=True,
    returns_secret=True,
    errors=[_STEP_UP, "NOT_FOUND", "ALREADY_EXISTS"],
)
async def enable_second_factor(ctx: Context) -> RecoveryCodes:
    """From now on, ask for a code or a passkey at sign-in. Every session ends, and the caller gets a new one.

    One of the account's factors must have been added, or given to `session.stepUp`, in the last five minutes.
    """
    return await second_factor.enable(ctx)


@session.mutation("disableSecondFactor", scope=None, grows=False, errors=[_STEP_UP, _IN_USE])
async def disable_second_factor(ctx: Context) -> Me:
    """Let the password alone sign in again. The recovery codes end; the app and the passkeys stay."""
    return await second_factor.disable(ctx)


@session.mutation("replaceRecoveryCodes", scope=None, returns_secret=True, errors=[_STEP_UP, "NOT_FOUND"])
async def replace_recovery_codes(ctx: Context) -> RecoveryCodes:
    """A new set of recovery codes. The earlier ones stop working."""
    return await second_factor.replace_recovery_codes(ctx)
