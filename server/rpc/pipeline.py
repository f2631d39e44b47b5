"""The two steps that every call goes through, whatever its transport."""

from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from typing import Any

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.fairness.slots import SLICE, queue_timeout
from server.observability.current_call import enter_call
from server.observability.tracing import RequestTrace, find_tracer
from server.rpc.admission import UNKNOWN
from server.rpc.context import Context
from server.rpc.procedure import Procedure, Slices
from server.rpc.request_state import RequestState
from server.rpc.run_once import run_once
from server.rpc.runtime import Runtime

Splice = Callable[[AsyncIterator[Sequence[Any]], str | None], Awaitable[Any]]
"""Encodes a list from its parts. The name is that of the result's field that holds it, if any."""

_UNSENT_BYTES = 512 * 1024 * 1024
# The items of a heavy call's page may each be large.
_HEAVY_SLICE = SLICE // 4


class Pipeline:
    """Takes a call from its name and params to its result: first `admit`, then `run`.

    They are apart because a streamed reply sends its rate headers before any call has run. Both raise
    ApiError and nothing else. What is special about a procedure is in its declaration, never here.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.admission = runtime.admission
        self.api = runtime.api
        self._meter = runtime.admission.meter
        self._runtime = runtime
        self._tracer = find_tracer()
        self.is_traced = self._tracer is not None

    def trace(self, state: RequestState, headers: Mapping[str, str]) -> None:
        """Have each call of the request make a span, if OpenTelemetry has a provider."""
        if self._tracer:
            state.trace = RequestTrace(self._tracer, headers, state)

    def note_idempotency_key(self, state: RequestState, key: str) -> None:
        """Keep the request's Idempotency-Key, and say in the reply that this server honors it."""
        state.idempotency_key = key
        state.more_headers["Idempotency-Window"] = str(self._runtime.idempotency.window_seconds)

    def check_batch(self, state: RequestState, names: Iterable[str]) -> None:
        """Refuse a batch as a whole, before any of its calls runs."""
        found = (self.find(state, name) for name in names)
        if state.idempotency_key is not None and sum(_is_keyed(state, each) for each in found if each) > 1:
            raise ApiError(
                "INVALID_REQUEST",
                "An Idempotency-Key covers one mutation. Send each in a request of its own.",
            )

    def find(self, state: RequestState, name: str) -> Procedure | None:
        """The procedure of that name, among those of the route that the request came to."""
        api = self._runtime.operator_api if state.for_operator else self._runtime.api
        return api.find(name, state.credentials.browser)

    def admit(
        self, state: RequestState, name: str, procedure: Procedure | None
    ) -> Coroutine[Any, Any, Context]:
        """Check the caller and the scope, and charge the limits. `procedure` is what `find` gave."""
        admitting = self._admit(state, name, procedure)
        return state.trace.admit(name if procedure else UNKNOWN, admitting) if state.trace else admitting

    def run(self, ctx: Context, params: Any, splice: Splice) -> Coroutine[Any, Any, Any]:
        """Validate the input of an admitted call, run it, and count the outcome.

        A long list in the result is handed to `splice` in parts, and replaced by what that returns.
        """
        state = ctx.request_state
        if _is_keyed(state, ctx.procedure):
            running = self._run_once(ctx, params, splice)
        else:
            running = self._run_and_count(ctx, params, splice)
        return state.trace.run(ctx, running) if state.trace else running

    async def _admit(self, state: RequestState, name: str, procedure: Procedure | None) -> Context:
        enter_call((state.request_id, name if procedure else UNKNOWN))
        if procedure:
            # It may be a repeat, which gets its answer even if the first call used up a limit.
            charge = await self.admission.admit(state, procedure, charges=not _is_keyed(state, procedure))
            return Context(self._runtime, state, procedure, charge)
        listing = "/operator/openrpc.json" if state.for_operator else "/openrpc.json"
        try:
            await self.admission.authenticate(state)
            raise ApiError(
                "METHOD_NOT_FOUND", f"There is no procedure '{excerpt(name)}'. {listing} lists them."
            )
        except ApiError as error:
            raise self.admission.refuse(state, UNKNOWN, error) from None

    async def _run_once(self, ctx: Context, params: Any, splice: Splice) -> Any:
        dumped = await run_once(ctx, params, lambda: self._run_and_count(ctx, params, _joined))
        if type(dumped) is list and len(dumped) > SLICE:
            return await splice(ctx.slots.slices(dumped), None)
        return await _splice_fields(ctx, dumped, splice) if type(dumped) is dict else dumped

    async def _run_and_count(self, ctx: Context, params: Any, splice: Splice) -> Any:
        procedure, state = ctx.procedure, ctx.request_state
        # Again, since a streamed batch admits all of its calls before it runs any.
        enter_call((state.request_id, procedure.name))
        try:
            if procedure.heavy or state.spool:
                _require_room_for_reply(ctx)
            running = (_run_heavy if procedure.heavy else _run)(ctx, params, splice)
            # A built-in procedure waits only for the stores. An app's is cut off only in its collections.
            result = await (
                self._runtime.lease.cancel_on_outage(running) if procedure.is_built_in else running
            )
        except Exception as error:
            failure = state.note_failure(error)
            await self._meter.count_failure(state, procedure.name, failure, ctx.charge)
            raise failure from None
        self._meter.count(state, procedure.name, "OK", ctx.charge)
        return result


def _is_keyed(state: RequestState, procedure: Procedure) -> bool:
    return state.idempotency_key is not None and procedure.takes_idempotency_key


async def _run(ctx: Context, params: Any, splice: Splice) -> Any:
    procedure = ctx.procedure
    if ctx.request_state.parsed_bytes:
        await ctx.slots.yield_to_others()
    arguments = ctx.parse(params)
    ctx.has_started = True
    result = await procedure.call(ctx, *arguments)
    if procedure.returns_list and isinstance(result, list) and len(result) > SLICE:
        return await splice((procedure.dump(part) async for part in ctx.slots.slices(result)), None)
    if type(result) is Slices:
        return await splice(result.parts, None)
    dumped = procedure.dump(result)
    if type(dumped) is dict:
        for value in dumped.values():
            if type(value) is list and len(value) > _HEAVY_SLICE:
                return await _splice_fields(ctx, dumped, splice)
    return dumped


async def _splice_fields(ctx: Context, dumped: dict[str, Any], splice: Splice) -> Any:
    for field, value in dumped.items():
        if type(value) is list and len(value) > (size := _HEAVY_SLICE if ctx.procedure.heavy else SLICE):
            dumped[field] = await splice(ctx.slots.slices(value, size), field)
    return dumped


async def _joined(parts: AsyncIterator[Sequence[Any]], _: str | None) -> list[Any]:
    """The Splice for a result that is needed whole."""
    return [item async for part in parts for item in part]


async def _run_heavy(ctx: Context, params: Any, splice: Splice) -> Any:
    """Wait for one of the organization's few slots for heavy calls, and run the call in it."""
    slots = ctx.slots
    must_wait = slots.heavy_calls.locked()
    async with queue_timeout("long calls"):
        await slots.heavy_calls.acquire()
    try:
        if must_wait or ctx.procedure.public:
            await slots.yield_to_others()
            await ctx.recheck_caller()
            _require_room_for_reply(ctx)
        return await _run(ctx, params, splice)
    finally:
        slots.heavy_calls.release()


def _require_room_for_reply(ctx: Context) -> None:
    """Refuse a call that is likely to have a long reply, once the organization has too many unsent."""
    spool = ctx.request_state.spool
    if (ctx.procedure.heavy or (spool and spool.bytes_on_disk)) and ctx.slots.unsent_bytes > _UNSENT_BYTES:
        raise ApiError(
            "OVERLOADED",
            "Too many of your organization's long replies are still to be sent. Ask for less at a time.",
        )
