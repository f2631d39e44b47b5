"""A chat turn: one message and its answer, stored while it is under way so that every process can see it.

A pending turn holds one message of the month's allowance, for a lease that its process keeps renewing.
It ends in one transaction that stores both messages and counts them, or it fails and leaves nothing.

If its process is killed, the message stops counting within 15 seconds.
"""

import hashlib
import math
import secrets
from datetime import timedelta

import orjson

from schemas.chat import ChatSession, NewMessage, TokenUsage
from schemas.errors import ApiError
from server.rpc.context import Context
from server.rpc.streams import FinalError
from server.services.chat import messages, sessions
from server.services.chat.cascade import CHAT_TURNS, run_serialized
from server.services.chat.message_limits import (
    MessageLimit,
    count_cut_off_message,
    count_message,
    lock_message_limits,
    this_month,
)
from server.store.database import Document, Session
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.lease import Lease
from server.store.tenant import TenantCollection

LEASE = Lease("leased_until", 15)
CUT_OFF = "The answer was cut off, and nothing was stored. Send the message again."

_KEPT_SECONDS = 86_400
_EXPIRED = {"state": "pending", **LEASE.expired}
_CUT_OFF_FIELDS = {"state": "failed", "failure": CUT_OFF}

declare_index(CHAT_TURNS, "organization_id", "environment", "state", "month")
declare_index(CHAT_TURNS, "organization_id", "environment", "persona_id", "session_id")
declare_index(CHAT_TURNS, "leased_until", expireAfterSeconds=_KEPT_SECONDS)


class Turn:
    def __init__(self, ctx: Context, chat: ChatSession, request: NewMessage, stream_id: str = "") -> None:
        self.ctx = ctx
        self.chat = chat
        self.message = request.message
        attempt = secrets.token_hex(16)
        # An event id or idempotency key names a turn only together with its own session and message.
        named_by = [chat.id, request.idempotency_key or stream_id or attempt, request.message]
        self._id = hashlib.sha256(orjson.dumps(named_by)).hexdigest()
        self._this_attempt = {"_id": self._id, "attempt": attempt, "state": "pending"}
        self._turns = ctx.tenant_data(CHAT_TURNS)
        self._queue = "messages"
        self.has_streamed = False
        self.usage: TokenUsage | None = None

    async def begin(self) -> bool:
        """Hold a message of the allowance. False if this turn is already under way or done."""
        ctx = self.ctx

        async def work(session: Session) -> bool:
            turns = ctx.tenant_data(CHAT_TURNS, session=session)
            month = this_month()
            limits = await lock_message_limits(ctx, month, session)
            await sessions.lock(ctx, self.chat.id, session)
            if earlier := await turns.get(self._id):
                if earlier["state"] != "failed" and not await turns.count({"_id": self._id, **_EXPIRED}):
                    return False
                await turns.delete({"_id": self._id})
            for limit in limits:
                await _require_room(ctx, limit, session)
            # The operator's turns belong to no month, and so use none of the organization's messages.
            counted_in = None if ctx.caller.is_operator else month.start
            belongs_to = sessions.belonging_to(self.chat)
            await turns.upsert(self._this_attempt, LEASE.extend(**belongs_to, month=counted_in, looks=0))
            return True

        return await run_serialized(ctx, self._queue, work)

    async def renew(self) -> int:
        """Extend the lease. Returns how often other connections have looked for the answer."""
        renewed = await self._turns.update(self._this_attempt, LEASE.extend())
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
            turn = await turns.update(self._this_attempt, {"$set": {"state": "done"}})
            # The key may have been revoked while the model wrote.
            await ctx.recheck_caller()
            stored = await messages.append(ctx, self.chat, self.message, answer, session)
            if turn is None:
                raise ApiError("MODEL_FAILED", CUT_OFF)
            await turns.set(self._id, {"answer_id": stored["_id"]})
            if turn["month"]:
                await count_message(ctx, turn["month"], session)
            return stored

        return await run_serialized(ctx, self._queue, work)

    async def fail(self, failure: ApiError) -> None:
        """Give the held message back. Does nothing unless this very attempt is pending."""
        if self.has_streamed:
            self.has_streamed = False
            await count_cut_off_message(self.ctx)
        failed: Document = {"state": "failed", "failure": failure.message}
        if wait := failure.details.get("retryAfterSeconds"):
            failed["retry_at"] = now() + timedelta(seconds=wait)
        await self._turns.update(self._this_attempt, {"$set": failed})

    async def poll(self) -> Document | None:
        """Return the turn as it stands, and tell the process that runs it that someone still waits."""
        expired = await self._turns.update({"_id": self._id, **_EXPIRED}, {"$set": _CUT_OFF_FIELDS})
        return expired or await self._turns.update({"_id": self._id}, {"$inc": {"looks": 1}})


def failure_of(turn: Document) -> FinalError:
    """The error of a failed turn, with what is left of the wait that the provider asked for."""
    left = math.ceil((turn["retry_at"] - now()).total_seconds()) if "retry_at" in turn else 0
    return FinalError("MODEL_FAILED", turn["failure"], **({"retryAfterSeconds": left} if left > 0 else {}))


async def _require_room(ctx: Context, limit: MessageLimit, session: Session) -> None:
    """Refuse unless one more message fits beside those that are used and those that pending turns hold."""
    tenant = {"organization_id": ctx.organization_id, "environment": {"$in": limit.environments}}
    turns = TenantCollection(ctx.runtime.database[CHAT_TURNS], tenant, session=session)
    pending = {"state": "pending", "month": limit.month.start}
    if await turns.count(pending) < limit.unused:
        return
    # Failed rather than overlooked, so that a process that was only paused cannot finish them after all.
    await turns.update_all(_EXPIRED, {"$set": _CUT_OFF_FIELDS})
    if await turns.count(pending) >= limit.unused:
        raise limit.refusal()
