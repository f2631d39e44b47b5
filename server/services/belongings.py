"""The collections that hang from a persona, and how they are written without leaving orphans.

Whatever adds a row writes its parent in the same transaction. That conflicts with the parent's deletion,
so one of the two runs again and sees the other.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from server.rpc.context import Context
from server.store import sweeps
from server.store.database import Document, Session

T = TypeVar("T")

SOURCES = "sources"
PASSAGES = "passages"
CHAT_SESSIONS = "chat_sessions"
CHAT_MESSAGES = "chat_messages"
CHAT_TURNS = "chat_turns"

TOUCH = {"$inc": {"revision": 1}}


def queue_for(ctx: Context, name: str) -> asyncio.Lock:
    """Where this process's transactions on one row wait for each other, rather than conflict."""
    return ctx.runtime.organization_locks.setdefault(f"{ctx.organization_id}/{name}", asyncio.Lock())


async def in_single_file(ctx: Context, queue: str, work: Callable[[Session], Awaitable[T]]) -> T:
    async with queue_for(ctx, queue):
        return await ctx.runtime.database.transaction(work)


async def delete_later(ctx: Context, collections: Sequence[str], where: Document, session: Session) -> None:
    """For rows that may be very many, or busy. Name parents before children, and follow it with `sweep`."""
    tenant = {"organization_id": ctx.organization_id, "environment": ctx.environment}
    await sweeps.promise(ctx.runtime.database, collections, where | tenant, session)


async def sweep(ctx: Context) -> None:
    await sweeps.carry_out(ctx.runtime.database, ctx.organization_id)
