"""Changing a password, and the checks that all changes of credentials share."""

import hmac
from datetime import timedelta
from typing import Any

from schemas.accounts import Me
from schemas.errors import ApiError, invalid_field
from server.auth.account_records import ACCOUNTS, SESSIONS, AccountRecord
from server.rpc.context import Context
from server.services.accounts.passwords import hash_password
from server.services.accounts.sign_in import (
    OpenedSession,
    account_id_of,
    account_of,
    finish_sign_in,
    open_session,
    session_of,
    throttle_email,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.organizations.memberships import delete_invites_of, end_sessions, members_of_account
from server.services.step_up_checks import STEP_UP_LIFETIME, require_step_up
from server.store.database import Document, Session
from server.store.ids import now


def require_stepped_up_account(ctx: Context) -> None:
    """Require an account, and then a step-up. In the other order, a portal session would step up in vain."""
    account_id_of(ctx)
    require_step_up(ctx)


def require_factor_step_up(ctx: Context) -> None:
    proved_at = session_of(ctx).factor_proved_at
    if proved_at is None or now() >= proved_at + STEP_UP_LIFETIME:
        raise ApiError(
            "STEP_UP_REQUIRED",
            "Give session.stepUp a code or a passkey, then repeat the call. A password is not enough.",
            needsSecondFactor=True,
        )


async def account_for_factor_change(ctx: Context, session: Session | None = None) -> AccountRecord:
    """Return the caller's account, if they may change its second factors.

    That takes a step-up with a factor whenever the second factor is on, or any of the account's organizations
    requires one. Otherwise a password could replace the factors by way of another organization.
    """
    account = await account_of(ctx, session)
    if account.factor_count and (account.second_factor_enabled or await _who_insists(ctx, account)):
        require_factor_step_up(ctx)
    require_step_up(ctx)
    return account


async def _who_insists(ctx: Context, account: AccountRecord) -> list[str]:
    """The names of the account's organizations that require a second factor."""
    choices = await members_of_account(ctx.runtime.database, account.id)
    return [organization.name for _, organization in choices if organization.require_second_factor]


async def require_no_organization_insists(ctx: Context, account: AccountRecord) -> None:
    if names := await _who_insists(ctx, account):
        raise ApiError(
            "SECOND_FACTOR_IN_USE",
            f"{names[0]} requires a second factor, so you must keep one, and keep it on.",
        )


async def require_spare_factor(ctx: Context, account: AccountRecord) -> None:
    """Refuse to remove a factor if it is the last, and one is needed."""
    if account.factor_count == 1:
        await require_no_organization_insists(ctx, account)
        if account.second_factor_enabled:
            raise ApiError("SECOND_FACTOR_IN_USE")


async def add_factor(ctx: Context, tx: AdminTransaction, action: str, operators: Document) -> None:
    """Store a new factor. Enrolment counts as a step-up with it, so it can be turned on at once."""
    await update_account(ctx, tx, action, operators)
    await tx.collection(SESSIONS).set(session_of(ctx).id, {"factor_proved_at": now()})


async def update_account(ctx: Context, tx: AdminTransaction, action: str, operators: Document) -> None:
    assert ctx.caller.owner is not None
    account = {"_id": account_id_of(ctx)}
    await tx.database[ACCOUNTS].update_one(account, operators, session=tx.session)
    tx.record(action, ctx.caller.owner)


async def save_pending(ctx: Context, purpose: str, value: Any, life: timedelta) -> None:
    """Keep a challenge or an unconfirmed secret with the session, until the second half of its ceremony."""
    pending = {f"pending.{purpose}": {"value": value, "until": now() + life}}
    await ctx.runtime.database[SESSIONS].update_one({"_id": session_of(ctx).id}, {"$set": pending})


async def pop_pending(ctx: Context, purpose: str, *, keep: bool = False) -> Any:
    """Take what `save_pending` stored. Returns None if it has expired or was taken."""
    sessions, name = ctx.runtime.database[SESSIONS], f"pending.{purpose}"
    where = {"_id": session_of(ctx).id, f"{name}.until": {"$gt": now()}}
    found = await (
        sessions.find_one(where) if keep else sessions.find_one_and_update(where, {"$unset": {name: ""}})
    )
    return found["pending"][purpose]["value"] if found else None


async def password_matches(ctx: Context, account: AccountRecord, password: str) -> bool:
    given = await hash_password(ctx, account.email, password)
    return hmac.compare_digest(given, account.password_hash)


async def change_password(ctx: Context, password: str) -> Me:
    require_stepped_up_account(ctx)
    account = await account_of(ctx)
    await throttle_email(ctx, account.email)
    password_hash = await hash_password(ctx, account.email, password)

    async def work(tx: AdminTransaction) -> OpenedSession:
        assert ctx.caller.owner is not None
        taken = {"email": account.email, "password_hash": password_hash}
        if await tx.database[ACCOUNTS].find_one(taken, session=tx.session):
            raise invalid_field("newPassword", "This password is in use with your email. Choose another")
        await update_account(ctx, tx, "member.passwordChanged", {"$set": taken})
        await end_sessions(tx, {"account_id": account.id})
        await delete_invites_of(tx, account.id)
        return await open_session(ctx, tx, account.id, ctx.caller.owner, after=session_of(ctx))

    return await finish_sign_in(ctx, await admin_transaction(ctx, work))
