"""Passkeys: adding and removing them, and proving oneself with one."""

import asyncio
import importlib
import ipaddress
import secrets
from datetime import timedelta
from typing import Any

from yarl import URL

from schemas.accounts import NewPasskey, PasskeyOptions
from schemas.errors import ApiError, invalid_field, not_found
from server.auth.account_records import ACCOUNTS, AccountRecord, SignInChallenge, StoredPasskey
from server.rpc.context import Context
from server.services.accounts.credentials import (
    account_for_factor_change,
    add_factor,
    pop_pending,
    require_spare_factor,
    save_pending,
    update_account,
)
from server.services.accounts.sign_in import account_of, browser_of
from server.services.admin_transaction import AdminTransaction, admin_transaction
from server.store.ids import now

_CHALLENGE_LIFE = timedelta(minutes=5)
_MOST_PASSKEYS = 20
_SIGN_IN_CHALLENGES_KEPT = 10


async def _load_library() -> None:
    """Import the WebAuthn library in a thread, so that no other call waits for it."""
    await asyncio.to_thread(importlib.import_module, f"{__package__}.webauthn_checks")


def _addressed_host(ctx: Context) -> str:
    return URL(browser_of(ctx).origin).raw_host or ""


def _host(ctx: Context) -> str:
    host = _addressed_host(ctx)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host
    raise ApiError(
        "INVALID_REQUEST", "Passkeys need a host name. Open the dashboard at localhost or at its domain."
    )


def _usable(account: AccountRecord, host: str) -> list[StoredPasskey]:
    return [passkey for passkey in account.passkeys if passkey["host"] == host]


async def _new_challenge(ctx: Context, purpose: str) -> bytes:
    challenge = secrets.token_bytes(32)
    await save_pending(ctx, purpose, challenge, _CHALLENGE_LIFE)
    return challenge


async def begin(ctx: Context) -> PasskeyOptions:
    account = await account_for_factor_change(ctx)
    host = _host(ctx)
    await _load_library()
    from server.services.accounts.webauthn_checks import creation_options

    challenge = await _new_challenge(ctx, "new_passkey")
    title = ctx.runtime.api.app.title
    return PasskeyOptions(options=creation_options(account, title, host, challenge))


async def add(ctx: Context, request: NewPasskey) -> None:
    await account_for_factor_change(ctx)
    host, origin = _host(ctx), browser_of(ctx).origin
    await _load_library()
    from server.services.accounts.webauthn_checks import registered

    challenge = await pop_pending(ctx, "new_passkey")
    passkey = challenge and await asyncio.to_thread(
        registered, request.credential, request.name, origin, host, challenge
    )
    if not passkey:
        raise invalid_field("credential", "This does not answer the latest session.beginPasskey. Start again")

    async def work(tx: AdminTransaction) -> None:
        present = (await account_for_factor_change(ctx, tx.session)).passkeys
        if any(each["credential_id"] == passkey["credential_id"] for each in present):
            raise ApiError("ALREADY_EXISTS", "This passkey is added already. Use it, or add another.")
        if len(present) >= _MOST_PASSKEYS:
            raise invalid_field("credential", f"An account has {_MOST_PASSKEYS} passkeys at most. Remove one")
        await add_factor(ctx, tx, "member.passkeyAdded", {"$push": {"passkeys": passkey}})

    await admin_transaction(ctx, work)


async def remove(ctx: Context, passkey_id: str) -> None:
    async def work(tx: AdminTransaction) -> None:
        account = await account_for_factor_change(ctx, tx.session)
        if all(each["id"] != passkey_id for each in account.passkeys):
            raise not_found("passkey")
        await require_spare_factor(ctx, account)
        await update_account(ctx, tx, "member.passkeyRemoved", {"$pull": {"passkeys": {"id": passkey_id}}})

    await admin_transaction(ctx, work)


async def challenge(ctx: Context) -> PasskeyOptions:
    account, host = await account_of(ctx), _host(ctx)
    passkeys = _usable(account, host)
    if not passkeys:
        raise ApiError("NOT_FOUND", "You have no passkey for this host. Confirm in another way.")
    await _load_library()
    from server.services.accounts.webauthn_checks import request_options

    return PasskeyOptions(options=request_options(passkeys, host, await _new_challenge(ctx, "step_up")))


async def use_answer(ctx: Context, account: AccountRecord, credential: dict[str, Any]) -> bool:
    asked = await pop_pending(ctx, "step_up")
    return asked is not None and await _is_signed(ctx, account, credential, asked)


async def sign_in_challenge(ctx: Context, account: AccountRecord) -> dict[str, Any] | None:
    """Return WebAuthn options for signing in, or None if the account has no passkey for this host."""
    host = _addressed_host(ctx)
    passkeys = _usable(account, host)
    if not passkeys:
        return None
    await _load_library()
    from server.services.accounts.webauthn_checks import request_options

    asked = SignInChallenge(value=secrets.token_bytes(32), until=now() + _CHALLENGE_LIFE)
    newest = {"sign_in_challenges": {"$each": [asked], "$slice": -_SIGN_IN_CHALLENGES_KEPT}}
    await ctx.runtime.database[ACCOUNTS].update_one({"_id": account.id}, {"$push": newest})
    return request_options(passkeys, host, asked["value"])


async def use_sign_in_answer(ctx: Context, account: AccountRecord, credential: dict[str, Any]) -> bool:
    await _load_library()
    from server.services.accounts.webauthn_checks import challenge_of

    asked = challenge_of(credential)
    if asked is None:
        return False
    alive = {"value": asked, "until": {"$gt": now()}}
    taken = await ctx.runtime.database[ACCOUNTS].update_one(
        {"_id": account.id, "sign_in_challenges": {"$elemMatch": alive}},
        {"$pull": {"sign_in_challenges": {"value": asked}}},
    )
    return taken.modified_count == 1 and await _is_signed(ctx, account, credential, asked)


async def _is_signed(ctx: Context, account: AccountRecord, credential: dict[str, Any], asked: bytes) -> bool:
    host = _host(ctx)
    await _load_library()
    from server.services.accounts.webauthn_checks import asserted

    signed = asserted(credential, _usable(account, host), browser_of(ctx).origin, host, asked)
    if signed is None:
        return False
    passkey_id, sign_count = signed
    done = await ctx.runtime.database[ACCOUNTS].update_one(
        {"_id": account.id, "passkeys.id": passkey_id}, {"$max": {"passkeys.$.sign_count": sign_count}}
    )
    return done.matched_count == 1
