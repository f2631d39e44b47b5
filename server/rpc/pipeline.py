"""The two steps that every call goes through, whatever its transport."""

from typing import Any

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.rpc.admission import UNKNOWN
from server.rpc.context import Context
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.rpc.runtime import Runtime


class Pipeline:
    """Takes a call from its name and params to its result: first `admit`, then `run`.

    They are apart because a streamed reply sends its rate headers before any call has run. Both raise
    ApiError and nothing else. What is special about a procedure is in its declaration, never here.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.admission = runtime.admission
        self._meter = runtime.admission.meter
        self._runtime = runtime

    def find(self, state: RequestState, name: str) -> Procedure | None:
        """The procedure of that name, among those of the route that the request came to."""
        return (self._runtime.operator_api if state.for_operator else self._runtime.api).procedures.get(name)

    async def admit(self, state: RequestState, name: str) -> Context:
        """Find the procedure, check the caller and the scope, and charge the limits."""
        if procedure := self.find(state, name):
            return Context(self._runtime, state, procedure, await self.admission.admit(state, procedure))
        listing = "/operator/openrpc.json" if state.for_operator else "/openrpc.json"
        try:
            await self.admission.authenticate(state)
            raise ApiError(
                "METHOD_NOT_FOUND", f"There is no procedure '{excerpt(name)}'. {listing} lists them."
            )
        except ApiError as error:
            raise self.admission.refuse(state, UNKNOWN, error) from None

    async def run(self, ctx: Context, params: Any) -> Any:
        """Validate the input of an admitted call, run it, and count the outcome."""
        procedure, state = ctx.procedure, ctx.request_state
        try:
            running = procedure.handler(ctx, *procedure.parse(params))
            result = procedure.dump(await self._runtime.lease.cancel_on_outage(running))
        except Exception as error:
            failure = state.note_failure(error)
            await self._meter.count_or_refund(state, procedure.name, failure.reason, ctx.charge)
            raise failure from None
        self._meter.count(state, procedure.name, "OK", ctx.charge)
        return result
