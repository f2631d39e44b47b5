"""Turning an account's second factor on and off.

While it is on, each of the account's sessions was opened with a factor, and says so. A call is therefore
judged by its session and its organization, with no look at the account.
"""

from schemas.accounts import Me, RecoveryCodes
from schemas.errors import ApiError
from server.auth.account_records import SESSIONS
from server.rpc.context import Context
from server.services.accounts import recovery_codes
from server.services.accounts.credentials import (
    account_for_factor_change,
    require_factor_step_up,
    require_no_organization_insists,
    require_stepped_up_account,
    update_account,
)
from server.services.accounts.sign_in import (
    OpenedSession,
    account_of,
    browser_of,
    describe,
    open_session,
    session_of,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.services.organizations.memberships import delete_invites_for, end_sessions


async def enable(ctx: Context) -> RecoveryCodes:
    require_stepped_up_account(ctx)
    codes = recovery_codes.new_set()

    async def work(tx: AdminTransaction) -> OpenedSession:
        assert ctx.caller.owner is not None
        account = await account_of(ctx, tx.session)
        if account.second_factor_enabled:
            raise ApiError("ALREADY_EXISTS", "The second factor is on already.")
        if not account.factor_count:
            raise ApiError("NOT_FOUND", "You have no authenticator app or passkey. Add one first.")
        # One that was enrolled long ago may be lost, or may not be the caller's.
        require_factor_step_up(ctx)
        hashes = [recovery_codes.hash_of(account.id, code) for code in codes]
        fields = {"second_factor_enabled": True, "recovery_code_hashes": hashes}
        await update_account(ctx, tx, "member.secondFactorEnabled", {"$set": fields})
        await end_sessions(tx, {"account_id": account.id})
        await delete_invites_for(tx, account.id)
        return await open_session(
            ctx, tx, account.id, ctx.caller.owner, after=session_of(ctx), with_factor=True
        )

    ctx.request_state.cookie = browser_of(ctx).cookie((await admin_transaction(ctx, work)).token)
    return RecoveryCodes(recovery_codes=codes)


async def disable(ctx: Context) -> Me:
    async def work(tx: AdminTransaction) -> None:
        account = await account_for_factor_change(ctx, tx.session)
        if not account.second_factor_enabled:
            return
        await require_no_organization_insists(ctx, account)
        fields = {"second_factor_enabled": False, "recovery_code_hashes": []}
        await update_account(ctx, tx, "member.secondFactorDisabled", {"$set": fields})
        sessions, own = tx.database[SESSIONS], {"account_id": account.id}
        await sessions.update_many(own, {"$set": {"has_second_factor": False}}, session=tx.session)
        # An organization may have begun to require it this very moment.
        tx.invalidated += await sessions.distinct("_id", own, session=tx.session)

    await admin_transaction(ctx, work)
    return await describe(ctx, ctx.caller)


async def replace_recovery_codes(ctx: Context) -> RecoveryCodes:
    codes = recovery_codes.new_set()

    async def work(tx: AdminTransaction) -> None:
        account = await account_for_factor_change(ctx, tx.session)
        if not account.second_factor_enabled:
            raise ApiError("NOT_FOUND", "You have no recovery codes. Turn the second factor on first.")
        fields = {"recovery_code_hashes": [recovery_codes.hash_of(account.id, code) for code in codes]}
        await update_account(ctx, tx, "member.recoveryCodesReplaced", {"$set": fields})

    await admin_transaction(ctx, work)
    return RecoveryCodes(recovery_codes=codes)
