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
from server.auth.account_records import ACCOUNTS, AccountRecord, StoredPasskey
from server.rpc.context import Context
from server.services.accounts.credentials import (
    pop_pending,
    require_proved_account,
    save_pending,
    update_account,
)
from server.services.accounts.sign_in import account_of, browser_of
from server.services.change import Change, make_change

_CHALLENGE_LIFE = timedelta(minutes=5)
_MOST_PASSKEYS = 20


async def _load_library() -> None:
    """Import the WebAuthn library in a thread, so that no other call waits for it."""
    await asyncio.to_thread(importlib.import_module, f"{__package__}.webauthn_checks")


def _host(ctx: Context) -> str:
    host = URL(browser_of(ctx).origin).raw_host or ""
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
    require_proved_account(ctx)
    host = _host(ctx)
    await _load_library()
    from server.services.accounts.webauthn_checks import creation_options

    challenge = await _new_challenge(ctx, "new_passkey")
    title = ctx.runtime.api.app.title
    return PasskeyOptions(options=creation_options(await account_of(ctx), title, host, challenge))


async def add(ctx: Context, request: NewPasskey) -> None:
    require_proved_account(ctx)
    host, origin = _host(ctx), browser_of(ctx).origin
    await _load_library()
    from server.services.accounts.webauthn_checks import registered

    challenge = await pop_pending(ctx, "new_passkey")
    passkey = challenge and await asyncio.to_thread(
        registered, request.credential, request.name, origin, host, challenge
    )
    if not passkey:
        raise invalid_field("credential", "This does not answer the latest session.beginPasskey. Start again")

    async def work(change: Change) -> None:
        present = (await account_of(ctx, change.session)).passkeys
        if any(each["credential_id"] == passkey["credential_id"] for each in present):
            raise ApiError("ALREADY_EXISTS", "This passkey is added already. Use it, or add another.")
        if len(present) >= _MOST_PASSKEYS:
            raise invalid_field("credential", f"An account has {_MOST_PASSKEYS} passkeys at most. Remove one")
        await update_account(ctx, change, "member.passkeyAdded", {"$push": {"passkeys": passkey}})

    await make_change(ctx, work)


async def remove(ctx: Context, passkey_id: str) -> None:
    require_proved_account(ctx)

    async def work(change: Change) -> None:
        if all(each["id"] != passkey_id for each in (await account_of(ctx, change.session)).passkeys):
            raise not_found("passkey")
        await update_account(
            ctx, change, "member.passkeyRemoved", {"$pull": {"passkeys": {"id": passkey_id}}}
        )

    await make_change(ctx, work)


async def challenge(ctx: Context) -> PasskeyOptions:
    account, host = await account_of(ctx), _host(ctx)
    passkeys = _usable(account, host)
    if not passkeys:
        raise ApiError("NOT_FOUND", "You have no passkey for this host. Confirm with your password.")
    await _load_library()
    from server.services.accounts.webauthn_checks import request_options

    return PasskeyOptions(options=request_options(passkeys, host, await _new_challenge(ctx, "step_up")))


async def use_answer(ctx: Context, account: AccountRecord, credential: dict[str, Any]) -> bool:
    asked = await pop_pending(ctx, "step_up")
    if asked is None:
        return False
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
