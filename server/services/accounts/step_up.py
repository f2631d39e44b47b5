"""Stepping up: a signed-in member proves again who they are."""

from dataclasses import replace

from schemas.accounts import Me, Proof
from schemas.errors import ApiError
from server.auth.account_records import SESSIONS
from server.auth.throttles import STEP_UP
from server.rpc.context import Context
from server.services.accounts import passkeys, totp
from server.services.accounts.credentials import password_matches
from server.services.accounts.sign_in import account_of, describe, session_of
from server.store.ids import now


async def step_up(ctx: Context, proof: Proof) -> Me:
    account = await account_of(ctx)
    await STEP_UP.spend(ctx.runtime.limiter, account.id)
    if proof.password is not None:
        proved = await password_matches(ctx, account, proof.password)
        advice = "The password is wrong. Check it and try again."
    elif proof.code is not None:
        proved = await totp.use_code(ctx, account, proof.code)
        advice = "The code is wrong, or was used already. Enter the next one."
    else:
        proved = await passkeys.use_answer(ctx, account, proof.passkey or {})
        advice = "The passkey was not accepted. Try again, or use your password."
    if not proved:
        raise ApiError("AUTH_INVALID_CREDENTIALS", advice)
    session = replace(session_of(ctx), proved_at=now())
    await ctx.runtime.database[SESSIONS].update_one(
        {"_id": session.id}, {"$set": {"proved_at": session.proved_at}}
    )
    return await describe(ctx, replace(ctx.caller, session=session))
