"""Subscriptions: who may open one, and what ends it."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from datetime import timedelta
from time import monotonic
from typing import Any, NoReturn

from schemas.base import format_time
from schemas.errors import ApiError
from server.auth.caller import Caller
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import Window
from server.rpc.context import Context
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.rpc.runtime import Runtime
from server.store.ids import now

CLIENT_LEFT = "CLIENT_LEFT"

_WATCH_SECONDS = 0.1
_OPENING_POLL_SECONDS = 0.002
# A key can expire with no entry in the change log.
_RECHECK_SECONDS = 1
_FREE_RECONNECTS = (Window(60, 60, "fixed-window", None),)
_EVENT_ID = re.compile(r"([0-9a-f]{32})-([0-9]{1,9})")


class FinalError(ApiError):
    """A failure that no reconnect can mend, whatever its reason suggests."""


class StreamContext(Context):
    """The context of a subscription. A handler that annotates its `ctx` with this class is resumable.

    Its events then have ids, made from `position`, which it advances before each. It must do nothing new when
    `is_reconnect` is set, because a reconnect is not charged.
    """

    __slots__ = ("is_connected", "is_reconnect", "position", "stream_id")

    def __init__(self, ctx: Context, is_connected: Callable[[], bool]) -> None:
        super().__init__(ctx.runtime, ctx.request_state, ctx.procedure)
        self.is_connected = is_connected
        self.stream_id = secrets.token_hex(16)
        self.position = 0
        self.is_reconnect = False

    @property
    def event_id(self) -> str | None:
        return f"{self.stream_id}-{self.position}" if self.procedure.resumable else None

    async def until_listening(self) -> None:
        """Return once the handler, whose task is about to start, waits for something other than its storage.

        A watch that it opens as it starts then hears of every later write.
        """
        await asyncio.sleep(0)
        while self._app_store and self._app_store.waits:
            await asyncio.sleep(_OPENING_POLL_SECONDS)

    def resume(self, event_id: object) -> None:
        parts = _EVENT_ID.fullmatch(event_id.strip()) if isinstance(event_id, str) else None
        if parts is None:
            raise ApiError(
                "INVALID_REQUEST", "Last-Event-ID is not an id that this server sent. Send the last one back."
            )
        self.stream_id, self.position, self.is_reconnect = parts[1], int(parts[2]), True


class Streams:
    """Opens and runs subscriptions, and ends each as soon as its caller loses the right to it."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._admission = runtime.admission
        self._meter = runtime.admission.meter
        self._open: dict[Hashable, set[StreamContext]] = {}
        self._changes = 0
        runtime.lease.on_change(self._note_change)

    def _note_change(self, _: list[str] | None) -> None:
        self._changes += 1

    async def refuse_as_call(self, state: RequestState, procedure: Procedure) -> NoReturn:
        """Refuse a subscription that was called where only one result can go back."""
        await self._check_caller(state, procedure)
        name = procedure.name
        self._meter.count(state, name, "METHOD_NOT_ALLOWED")
        raise ApiError(
            "METHOD_NOT_ALLOWED",
            f"{name} is a subscription. Open it on its own at /trpc/{name}, and read server-sent events.",
        )

    async def _check_caller(self, state: RequestState, procedure: Procedure) -> Context:
        """Check the caller and the scope, without charging the limits."""
        ctx = Context(self._runtime, state, procedure)
        try:
            await ctx.recheck_caller()
        except ApiError:
            # Refuses for the same cause, and records the refusal as it does any other.
            await self._admission.admit(state, procedure)
            raise
        return ctx

    @contextlib.asynccontextmanager
    async def admitted(
        self,
        state: RequestState,
        procedure: Procedure,
        last_event_id: object,
        is_connected: Callable[[], bool],
    ) -> AsyncIterator[StreamContext]:
        """Count a stream against the caller's limit while it is open. Raises ApiError if it may not open."""
        ctx = StreamContext(await self._check_caller(state, procedure), is_connected)
        # The tokens of one key may serve thousands of people, so each subject counts by itself.
        holder = state.credentials.address if procedure.public else (ctx.key_id or ctx.owner_id, ctx.subject)
        limit = self._runtime.settings.max_streams_per_key
        try:
            if procedure.resumable and last_event_id:
                ctx.resume(last_event_id)
            if sum(other.is_connected() for other in self._open.get(holder, ())) >= limit:
                raise _too_many_streams(limit)
        except ApiError as error:
            self._meter.count(state, procedure.name, error.reason)
            raise state.note_failure(error) from None
        held = self._open.setdefault(holder, set())
        held.add(ctx)
        try:
            state.stream_id = ctx.stream_id
            if ctx.is_reconnect and await self._is_free_reconnect(ctx):
                self._take_slot(ctx)
            else:
                ctx.charge = await self._admission.admit(state, procedure)
            yield ctx
        finally:
            held.remove(ctx)
            if not held:
                del self._open[holder]

    def _take_slot(self, ctx: StreamContext) -> None:
        try:
            self._meter.take_slot(ctx.request_state, ctx.caller)
        except ApiError as error:
            raise self._admission.refuse(ctx.request_state, ctx.procedure.name, error) from None

    async def _is_free_reconnect(self, ctx: StreamContext) -> bool:
        """Whether a reconnect is free. The first connection paid, so only a flood of them pays again."""
        if ctx.caller.key is None:
            return False
        try:
            reconnects = Allowance(f"{ctx.caller.own.ledger_id}/reconnects", _FREE_RECONNECTS)
            return (await self._runtime.limiter.spend([reconnects], 1)).allowed
        except Exception as error:
            raise ctx.request_state.note_failure(error) from None

    async def run(self, ctx: StreamContext, params: Any, send: Callable[[Any], Awaitable[None]]) -> None:
        """Pass each event to `send` until the subscription ends. Raises ApiError and nothing else."""
        opener = None if ctx.procedure.public else ctx.caller
        outcome: str | ApiError = CLIENT_LEFT
        pump = asyncio.create_task(self._pump(ctx, params, opener, send))
        try:
            await self.watch(ctx, opener, pump)
            if ctx.is_connected():
                pump.result()
                outcome = "OK"
        except Exception as error:
            outcome = ctx.request_state.note_failure(error)
            raise outcome from None
        finally:
            pump.cancel()
            await asyncio.gather(pump, return_exceptions=True)
            if isinstance(outcome, ApiError):
                await self._meter.count_failure(ctx.request_state, ctx.procedure.name, outcome, ctx.charge)
            else:
                self._meter.count(ctx.request_state, ctx.procedure.name, outcome, ctx.charge)

    async def _pump(
        self, ctx: StreamContext, params: Any, opener: Caller | None, send: Callable[[Any], Awaitable[None]]
    ) -> None:
        procedure = ctx.procedure

        async def relay() -> None:
            async with contextlib.aclosing(procedure.call(ctx, *ctx.parse(params))) as events:
                async for event in events:
                    dumped = procedure.dump(event)
                    # Nothing waits between this check and the write, so no event follows a revocation.
                    await self.recheck(ctx, opener)
                    await send(dumped)
                    if ctx.charge:
                        self._meter.settle_event(ctx.charge)
                    # A generator that never waits would otherwise keep the process to itself.
                    await asyncio.sleep(0)

        await (self._runtime.lease.cancel_on_outage(relay()) if procedure.is_built_in else relay())

    async def watch(self, ctx: StreamContext, opener: Caller | None, pump: asyncio.Task[Any]) -> None:
        """Wait until the events end or the client leaves. It polls: aiohttp does not report the latter."""
        changes, recheck_at = self._changes, 0.0
        while ctx.is_connected() and not pump.done():
            if self._runtime.stopping.is_set():
                raise ApiError("OVERLOADED", "The server is stopping. Connect again shortly.")
            if changes != self._changes or monotonic() >= recheck_at:
                changes, recheck_at = self._changes, monotonic() + _RECHECK_SECONDS
                await self.recheck(ctx, opener)
            await asyncio.wait([pump], timeout=_WATCH_SECONDS)

    async def recheck(self, ctx: StreamContext, opener: Caller | None) -> None:
        """Raise ApiError if the caller has lost any right that it had as the stream's `opener`."""
        await ctx.recheck_caller()
        if opener and ctx.caller is not opener and ctx.caller.is_narrower_than(opener.rights):
            raise ApiError(
                "SCOPE_MISSING", "The caller's rights were narrowed after this stream began. Open a new one."
            )


def _too_many_streams(limit: int) -> ApiError:
    return ApiError(
        "RATE_LIMIT_EXCEEDED",
        f"A caller may have {limit} streams open. Close one, or wait for one to end.",
        limit=limit,
        remaining=0,
        limitedBy="key",
        windowSeconds=0,
        resetAt=format_time(now() + timedelta(seconds=1)),
        retryAfterSeconds=1,
    )
