"""Stepping up: a signed-in member proves again who they are."""

from dataclasses import replace

from schemas.errors import ApiError
from schemas.sessions import Me, Proof
from server.auth.throttles import STEP_UP
from server.rpc.context import Context
from server.services import passkeys, totp
from server.services.sign_in import account_of, describe, session_of
from server.services.sign_in_methods import password_matches
from server.store.accounts import SESSIONS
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
