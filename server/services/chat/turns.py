"""A turn: one message on its way to an answer, as every process sees it.

A pending turn holds one message of the month's allowance, for a lease that its process keeps renewing.
It ends in one transaction that stores both messages and counts them, or it fails and leaves nothing.
"""

import hashlib
import math
import secrets
import time
from datetime import UTC, datetime, timedelta

import orjson

from schemas.base import format_time
from schemas.chat import ChatSession, NewMessage
from schemas.errors import ApiError
from server.ratelimit.windows import period_around
from server.rpc.context import Context
from server.services.chat import messages, sessions
from server.services.chat.cascade import CHAT_TURNS, run_serialized
from server.store.database import Document, Session
from server.store.ids import now
from server.store.indexes import declare_index
from server.store.tenant import TenantCollection

MESSAGE_COUNTS = "message_counts"
LEASE_SECONDS = 15
CUT_OFF = "The answer was cut off, and nothing was stored or charged. Send the message again."

_KEPT_SECONDS = 86_400
_CUT_OFF_FIELDS = {"state": "failed", "failure": CUT_OFF}

declare_index(CHAT_TURNS, "organization_id", "environment", "state", "month")
declare_index(CHAT_TURNS, "organization_id", "environment", "persona_id", "session_id")
declare_index(CHAT_TURNS, "leased_until", expireAfterSeconds=_KEPT_SECONDS)
declare_index(MESSAGE_COUNTS, "organization_id", "environment", "month", unique=True)


def _lease() -> datetime:
    return now() + timedelta(seconds=LEASE_SECONDS)


def _lapsed() -> Document:
    return {"state": "pending", "leased_until": {"$lt": now()}}


class Turn:
    def __init__(self, ctx: Context, chat: ChatSession, request: NewMessage, stream_id: str = "") -> None:
        self.ctx = ctx
        self.chat = chat
        self.message = request.message
        attempt = secrets.token_hex(16)
        # An event id or idempotency key names a turn only together with its own session and message.
        named_by = [chat.id, request.idempotency_key or stream_id or attempt, request.message]
        self._id = hashlib.sha256(orjson.dumps(named_by)).hexdigest()
        self._own = {"_id": self._id, "attempt": attempt, "state": "pending"}
        self._turns = ctx.tenant_data(CHAT_TURNS)
        self._queue = f"{ctx.environment}/messages"

    async def begin(self) -> bool:
        """Hold a message of the allowance. False if this turn is already under way or done."""
        ctx = self.ctx

        async def work(session: Session) -> bool:
            turns = ctx.tenant_data(CHAT_TURNS, session=session)
            month, month_end = period_around("month", time.time())
            # Writing the count first puts the turns of all processes in single file.
            used = await self._count(session, month, 0)
            await sessions.lock(ctx, self.chat.id, session)
            if earlier := await turns.get(self._id):
                if earlier["state"] != "failed" and not await turns.count({"_id": self._id, **_lapsed()}):
                    return False
                await turns.delete({"_id": self._id})
            limit = ctx.caller.organization.monthly_message_limit
            if limit is not None and not await _has_room(turns, month, limit - used):
                raise _used_up(limit, month, month_end)
            belongs_to = sessions.belonging_to(self.chat)
            await turns.insert(
                {**self._own, **belongs_to, "month": month, "leased_until": _lease(), "looks": 0}
            )
            return True

        return await run_serialized(ctx, self._queue, work)

    async def renew(self) -> int:
        """Extend the lease. Returns how often other connections have looked for the answer."""
        renewed = await self._turns.update(self._own, {"$set": {"leased_until": _lease()}})
        if renewed is None:
            await sessions.require(self.ctx, self.chat.id)
            raise ApiError("MODEL_FAILED", CUT_OFF)
        return int(renewed["looks"])

    async def finish(self, answer: Document) -> Document:
        """Store the message and `answer`, and count them. Returns the answer as stored."""
        ctx = self.ctx

        async def work(session: Session) -> Document:
            turns = ctx.tenant_data(CHAT_TURNS, session=session)
            # Written first, so that a `poll` waits for this transaction and does not make it start again.
            turn = await turns.update(self._own, {"$set": {"state": "done"}})
            # The key may have been revoked while the model wrote.
            await ctx.recheck_caller()
            stored = await messages.append(ctx, self.chat, self.message, answer, session)
            if turn is None:
                raise ApiError("MODEL_FAILED", CUT_OFF)
            await turns.set(self._id, {"answer_id": stored["_id"]})
            await self._count(session, turn["month"], 1)
            return stored

        return await run_serialized(ctx, self._queue, work)

    async def fail(self, message: str) -> None:
        """Give the held message back. Does nothing unless this very attempt is pending."""
        await self._turns.update(self._own, {"$set": {"state": "failed", "failure": message}})

    async def poll(self) -> Document | None:
        """Return the turn as it stands, and tell the process that runs it that someone still waits."""
        lapsed = await self._turns.update({"_id": self._id, **_lapsed()}, {"$set": _CUT_OFF_FIELDS})
        return lapsed or await self._turns.update({"_id": self._id}, {"$inc": {"looks": 1}})

    async def _count(self, session: Session, month: int, messages: int) -> int:
        counts = self.ctx.tenant_data(MESSAGE_COUNTS, session=session)
        counted = await counts.upsert({"month": month}, {"$inc": {"used": messages, "revision": 1}})
        return int(counted["used"])


async def _has_room(turns: TenantCollection, month: int, unused: int) -> bool:
    pending = {"state": "pending", "month": month}
    if await turns.count(pending) < unused:
        return True
    # Failed rather than overlooked, so that a process that was only paused cannot finish them after all.
    await turns.update_all(_lapsed(), {"$set": _CUT_OFF_FIELDS})
    return await turns.count(pending) < unused


def _used_up(limit: int, month: int, month_end: int) -> ApiError:
    return ApiError(
        "QUOTA_EXCEEDED",
        f"This organization's {limit} messages for the month are used up. "
        "Wait for the next month, or ask an admin to raise monthlyMessageLimit.",
        limit=limit,
        remaining=0,
        windowSeconds=month_end - month,
        resetAt=format_time(datetime.fromtimestamp(month_end, UTC)),
        retryAfterSeconds=max(1, math.ceil(month_end - time.time())),
    )
