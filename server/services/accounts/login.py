"""Signing in with an email, a password and, where it is on, a second factor."""

from schemas.accounts import Login, Me
from schemas.errors import ApiError
from server.auth.account_records import ACCOUNTS, AccountRecord
from server.rpc.context import Context
from server.services.accounts.factor_checks import check_at_sign_in, open_checked_session
from server.services.accounts.passwords import hash_password
from server.services.accounts.sign_in import (
    OpenedSession,
    finish_sign_in,
    forgive_sign_in,
    member_to_open,
    throttle_address,
    throttle_email,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction_in
from server.services.organizations.memberships import members_of_account


async def with_password(ctx: Context, request: Login) -> Me:
    database = ctx.runtime.database
    wrong = ApiError("AUTH_INVALID_CREDENTIALS", "The email or the password is wrong. Check both.")
    await throttle_address(ctx)
    await throttle_email(ctx, request.email)
    password_hash = await hash_password(ctx, request.email, request.password)
    credentials = {"email": request.email, "password_hash": password_hash}
    found = await database[ACCOUNTS].find_one(credentials)
    if found is None:
        raise wrong
    if not (choices := await members_of_account(database, found["_id"])):
        raise ApiError(
            "AUTH_INVALID_CREDENTIALS",
            "The password is right, but your access has been turned off. Ask an admin to restore it.",
        )
    account = AccountRecord.from_document(found)
    chosen, organization = min(
        choices, key=lambda pair: (pair[1].suspended, pair[0].id != account.last_member_id)
    )
    if organization.suspended:
        raise ApiError("ORG_SUSPENDED")
    try:
        await check_at_sign_in(ctx, account, request.second_factor)
    except ApiError as error:
        if error.reason == "SECOND_FACTOR_REQUIRED":
            await forgive_sign_in(ctx, account)
        raise
    await forgive_sign_in(ctx, account)

    async def work(tx: AdminTransaction) -> OpenedSession:
        unchanged = await database[ACCOUNTS].find_one(credentials | {"_id": account.id}, session=tx.session)
        member = await member_to_open(tx, chosen.id, account.id)
        if not (unchanged and member):
            raise wrong
        opened = await open_checked_session(ctx, tx, account.id, member, request.second_factor)
        tx.record("member.signedIn", member)
        return opened

    return await finish_sign_in(ctx, await admin_transaction_in(ctx, organization.id, work))
