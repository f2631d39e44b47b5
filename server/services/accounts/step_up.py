"""Stepping up: a signed-in member proves again who they are."""

from dataclasses import replace

from schemas.accounts import Me, Proof
from schemas.errors import ApiError
from server.auth.account_records import SESSIONS, AccountRecord
from server.auth.throttles import STEP_UP
from server.rpc.context import Context
from server.services.accounts import passkeys, recovery_codes
from server.services.accounts.credentials import password_matches
from server.services.accounts.factor_checks import check_code
from server.services.accounts.sign_in import account_of, describe, session_of
from server.services.admin_transaction import admin_transaction
from server.store.ids import now


async def step_up(ctx: Context, proof: Proof) -> Me:
    account = await account_of(ctx)
    await STEP_UP.spend(ctx.runtime.limiter, account.id)
    await _check(ctx, account, proof)
    session = replace(session_of(ctx), proved_at=now())
    proved = {"proved_at": session.proved_at}
    if proof.password is None:
        proved["factor_proved_at"] = session.proved_at
    await ctx.runtime.database[SESSIONS].update_one({"_id": session.id}, {"$set": proved})
    return await describe(ctx, replace(ctx.caller, session=session))


async def _check(ctx: Context, account: AccountRecord, proof: Proof) -> None:
    if proof.password is not None:
        if account.second_factor_enabled:
            raise ApiError(
                "SECOND_FACTOR_REQUIRED",
                "Your second factor is on, so confirm with a code, a passkey or a recovery code.",
            )
        if not await password_matches(ctx, account, proof.password):
            raise ApiError("AUTH_INVALID_CREDENTIALS", "The password is wrong. Check it and try again.")
    elif proof.code is not None:
        await check_code(ctx, account, proof.code, is_signed_in=True)
    elif proof.recovery_code is not None:
        code, member = proof.recovery_code, ctx.caller.owner
        assert member is not None
        await admin_transaction(ctx, lambda tx: recovery_codes.use(tx, account.id, member, code))
    elif not await passkeys.use_answer(ctx, account, proof.passkey or {}):
        raise ApiError(
            "AUTH_INVALID_CREDENTIALS", "The passkey was not accepted. Try again, or use another way."
        )
