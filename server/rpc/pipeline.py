"""The two steps that every call goes through, whatever its transport."""

from typing import Any

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.rpc.admission import UNKNOWN
from server.rpc.context import Context
from server.rpc.request_state import RequestState
from server.rpc.runtime import Runtime


class Pipeline:
    """Takes a call from its name and params to its result: first `admit`, then `run`.

    They are apart because a streamed reply sends its rate headers before any call has run. Both raise
    ApiError and nothing else. What is special about a procedure is in its declaration, never here.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.procedures = runtime.api.procedures
        self.admission = runtime.admission
        self._runtime = runtime

    async def admit(self, state: RequestState, name: str) -> Context:
        """Find the procedure, check the caller and the scope, and charge the limits."""
        if procedure := self.procedures.get(name):
            await self.admission.admit(state, procedure)
            return Context(self._runtime, state, procedure)
        try:
            await self.admission.authenticate(state)
            raise ApiError(
                "METHOD_NOT_FOUND", f"There is no procedure '{excerpt(name)}'. /openrpc.json lists them."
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
            self.admission.count(state, procedure.name, failure.reason)
            raise failure from None
        self.admission.count(state, procedure.name, "OK")
        return result
