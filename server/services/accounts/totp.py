"""Codes from an authenticator app."""

import hmac
import time
from datetime import timedelta

import pyotp

from schemas.accounts import TotpEnrolment
from schemas.errors import invalid_field
from server.auth.account_records import ACCOUNTS, AccountRecord
from server.rpc.context import Context
from server.services.accounts.credentials import (
    account_for_factor_change,
    add_factor,
    pop_pending,
    require_spare_factor,
    save_pending,
    update_account,
)
from server.services.admin_transaction import AdminTransaction, admin_transaction

_STEP_SECONDS = 30
_ENROLMENT_LIFE = timedelta(minutes=15)


def _step_of(secret: str, code: str) -> int | None:
    """The step that `code` belongs to. A phone's clock may be one step off."""
    present = int(time.time()) // _STEP_SECONDS
    steps = (present + 1, present, present - 1)
    return next((step for step in steps if hmac.compare_digest(pyotp.HOTP(secret).at(step), code)), None)


async def use_code(ctx: Context, account: AccountRecord, code: str) -> bool:
    step = _step_of(account.totp_secret, code) if account.totp_secret else None
    if step is None:
        return False
    unused = {"_id": account.id, "totp_secret": account.totp_secret, "totp_step": {"$lt": step}}
    done = await ctx.runtime.database[ACCOUNTS].update_one(unused, {"$set": {"totp_step": step}})
    return done.modified_count == 1


async def begin(ctx: Context) -> TotpEnrolment:
    import segno  # Slow to import, and seldom needed.

    account = await account_for_factor_change(ctx)
    secret = pyotp.random_base32()
    title = ctx.runtime.api.app.title
    # In an authenticator's label, a colon ends the issuer.
    issuer = " ".join(title.replace(":", " ").split()) or title
    uri = pyotp.TOTP(secret).provisioning_uri(account.email, issuer_name=issuer)
    try:
        image = segno.make(uri, micro=False).svg_data_uri(scale=4, light="#fff")
    except segno.DataOverflowError:
        # A long address in a non-Latin script, percent-encoded, can outgrow a QR code.
        uri = pyotp.TOTP(secret).provisioning_uri(issuer)
        image = segno.make(uri, micro=False).svg_data_uri(scale=4, light="#fff")
    await save_pending(ctx, "totp", secret, _ENROLMENT_LIFE)
    return TotpEnrolment(secret=secret, uri=uri, qr_code=image)


async def confirm(ctx: Context, code: str) -> None:
    await account_for_factor_change(ctx)
    secret = await pop_pending(ctx, "totp", keep=True)
    step = _step_of(secret, code) if secret else None
    if secret and step is None:
        raise invalid_field("code", "This code is wrong. Check your device's clock, and enter the next one")
    if secret is None or await pop_pending(ctx, "totp") != secret:
        raise invalid_field("code", "No set-up is under way. Start again with session.beginTotp")
    enrolled = {"$set": {"totp_secret": secret, "totp_step": step}}

    async def work(tx: AdminTransaction) -> None:
        await account_for_factor_change(ctx, tx.session)
        await add_factor(ctx, tx, "member.totpAdded", enrolled)

    await admin_transaction(ctx, work)


async def remove(ctx: Context) -> None:
    async def work(tx: AdminTransaction) -> None:
        account = await account_for_factor_change(ctx, tx.session)
        if account.totp_secret:
            await require_spare_factor(ctx, account)
            await update_account(ctx, tx, "member.totpRemoved", {"$set": {"totp_secret": None}})

    await admin_transaction(ctx, work)
