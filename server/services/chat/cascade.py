"""The collections that hang from a persona, and how they are written without leaving orphans.

Whatever adds a row writes its parent in the same transaction. That conflicts with the parent's deletion,
so one of the two runs again and sees the other. New sessions that wait at one time share such a transaction.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from server.rpc.context import Context
from server.store import deletions
from server.store.database import Document, Session
from server.store.transactions import in_transaction

T = TypeVar("T")

SOURCES = "sources"
PASSAGES = "passages"
CHAT_SESSIONS = "chat_sessions"
CHAT_MESSAGES = "chat_messages"
CHAT_TURNS = "chat_turns"


def row_lock(ctx: Context, name: str) -> asyncio.Lock:
    """Return the lock on which this process's transactions on one row wait, rather than conflict."""
    return ctx.runtime.lock(f"{ctx.organization_id}/{name}")


async def run_serialized(ctx: Context, queue: str, work: Callable[[Session], Awaitable[T]]) -> T:
    """Run `work` as a transaction, after this process's earlier ones on the same row."""
    async with row_lock(ctx, queue), ctx.slots.transactions:
        result = await in_transaction(ctx.runtime.database, work)
    ctx.runtime.sizes.note(ctx.organization_id)
    return result


async def delete_later(ctx: Context, collections: Sequence[str], where: Document, session: Session) -> None:
    """Schedule the deletion of rows that may be very many, or busy.

    Name parents before children, and call `finish_deletions` after the transaction.
    """
    tenant = {"organization_id": ctx.organization_id, "environment": ctx.environment}
    await deletions.schedule_deletion(ctx.runtime.database, collections, where | tenant, session)


async def finish_deletions(ctx: Context) -> None:
    await deletions.run_scheduled_deletions(ctx.runtime.database, ctx.organization_id)
    ctx.runtime.sizes.note(ctx.organization_id)
