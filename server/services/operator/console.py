"""The console's one-time links and its sessions. Each is a token of an operator key."""

from datetime import datetime, timedelta

from schemas.console import ConsoleIdentity, ConsoleSession
from schemas.errors import ApiError
from server.auth.caller import Caller
from server.auth.records import OPERATOR_ID, KeyRecord
from server.auth.tokens import CONSOLE_ENDED, TOKENS, TokenRecord, console_hash, new_token
from server.rpc.admission import may_call
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction, command_transaction
from server.services.operator.keys import require_live
from server.store.database import Database
from server.store.ids import now

LINK_MINUTES = 10
_SESSION_LIFE = timedelta(hours=8)


async def issue_link(database: Database, key_id: str, origin: str) -> tuple[str, datetime]:
    """Return a link that opens one session with the key's rights, and the link's end."""

    async def work(tx: AdminTransaction) -> tuple[str, datetime]:
        key = await require_live(tx, key_id)
        text, link = await _add_token(tx, key, is_link=True)
        tx.record("operator.linkIssued", key)
        # In the fragment, the token reaches no proxy's log and no Referer.
        return f"{origin}/operator/#/link/{text}", link.expires_at

    return await command_transaction(database, OPERATOR_ID, work)


async def sign_in(ctx: Context) -> ConsoleSession:
    async def work(tx: AdminTransaction) -> ConsoleSession:
        key = await _end_token(tx, ctx.caller)
        text, session = await _add_token(tx, key, is_link=False)
        tx.record("operator.signedIn", key)
        return ConsoleSession(**dict(identity(ctx, ctx.caller.through(session))), token=text)

    return await admin_transaction(ctx, work)


async def sign_out(ctx: Context) -> None:
    async def work(tx: AdminTransaction) -> None:
        tx.record("operator.signedOut", await _end_token(tx, ctx.caller))

    await admin_transaction(ctx, work)


def identity(ctx: Context, caller: Caller) -> ConsoleIdentity:
    assert caller.key is not None
    procedures = ctx.runtime.operator_api.procedures
    return ConsoleIdentity(
        key_id=caller.key.id,
        key_name=caller.key.name,
        scopes=caller.key.scopes,
        procedures=sorted(name for name, each in procedures.items() if may_call(caller, each)),
        expires_at=caller.token.expires_at if caller.token else None,
    )


async def _add_token(tx: AdminTransaction, key: KeyRecord, *, is_link: bool) -> tuple[str, TokenRecord]:
    text = new_token(tx.organization.key_prefix, key.environment)
    token = TokenRecord(
        id=console_hash(text),
        organization_id=OPERATOR_ID,
        key_id=key.id,
        lookup=key.lookup,
        epoch=key.token_epoch,
        role=key.role,
        # An operator's scopes are always read from the key.
        scopes=[],
        subject=None,
        expires_at=now() + (timedelta(minutes=LINK_MINUTES) if is_link else _SESSION_LIFE),
        is_link=is_link,
    )
    await tx.collection(TOKENS).insert(token.to_document())
    return text, token


async def _end_token(tx: AdminTransaction, caller: Caller) -> KeyRecord:
    """End the caller's link or session on every server, and return its key."""
    assert caller.token is not None and caller.key is not None
    if not await tx.collection(TOKENS).take(caller.token.id):
        raise ApiError("AUTH_INVALID_KEY", CONSOLE_ENDED)
    tx.invalidated.append(caller.token.id)
    return caller.key
