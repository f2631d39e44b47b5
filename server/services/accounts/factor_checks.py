"""Checking a second factor, at sign-in and at step-up."""

from schemas.accounts import SecondFactor
from schemas.errors import ApiError
from server.auth.account_records import AccountRecord
from server.auth.records import MemberRecord
from server.auth.throttles import WRONG_CODES
from server.rpc.context import Context
from server.services.accounts import passkeys, recovery_codes, totp
from server.services.accounts.sign_in import OpenedSession, open_session
from server.services.admin_transaction import AdminTransaction

_WRONG = "AUTH_INVALID_CREDENTIALS"


async def check_code(ctx: Context, account: AccountRecord, code: str, *, is_signed_in: bool) -> None:
    """Use up a code from the authenticator app, or refuse.

    Someone who has only the password can exhaust the allowed guesses. Once the factor is on, that does not
    affect the owner's open sessions, and a new password resets the count.
    """
    # A right code advances the stored step, so only the guesses since the last one are counted.
    subject = [account.id, str(account.totp_step)]
    if account.second_factor_enabled:
        subject.append("signed in" if is_signed_in else account.password_hash)
    try:
        await WRONG_CODES.spend(ctx.runtime.limiter, *subject)
    except ApiError as error:
        if error.reason != "RATE_LIMIT_EXCEEDED" or not account.second_factor_enabled:
            raise
        advice = "Or use a passkey or a recovery code. If the guesses were not yours, change your password."
        raise ApiError(error.reason, f"{error.message} {advice}", **error.details) from None
    if not await totp.use_code(ctx, account, code):
        raise ApiError(_WRONG, "The code is wrong, or was used already. Enter the next one.")


async def check_at_sign_in(ctx: Context, account: AccountRecord, factor: SecondFactor | None) -> None:
    """Refuse a wrong factor, or a missing one that the account needs. The password must have been right."""
    if factor is None:
        if account.second_factor_enabled:
            raise await _ask_for_factor(ctx, account)
    elif factor.code is not None:
        await check_code(ctx, account, factor.code, is_signed_in=False)
    elif factor.recovery_code is not None:
        if recovery_codes.hash_of(account.id, factor.recovery_code) not in account.recovery_code_hashes:
            raise recovery_codes.refusal()
    elif not await passkeys.use_sign_in_answer(ctx, account, factor.passkey or {}):
        raise ApiError(_WRONG, "The passkey was not accepted. Try again, or use another way.")


async def open_checked_session(
    ctx: Context, tx: AdminTransaction, account_id: str, member: MemberRecord, factor: SecondFactor | None
) -> OpenedSession:
    """Open a session after `check_at_sign_in` has passed `factor`."""
    opened = await open_session(ctx, tx, account_id, member, with_factor=factor is not None)
    if factor and factor.recovery_code is not None:
        await recovery_codes.use(tx, account_id, member, factor.recovery_code)
    return opened


async def _ask_for_factor(ctx: Context, account: AccountRecord) -> ApiError:
    options = await passkeys.sign_in_challenge(ctx, account)
    usable = {"passkey": options, "code": account.totp_secret, "recoveryCode": account.recovery_code_hashes}
    return ApiError(
        "SECOND_FACTOR_REQUIRED",
        "This account needs a second factor. Repeat the call with secondFactor.",
        methods=[name for name, present in usable.items() if present],
        passkeyOptions=options,
    )
