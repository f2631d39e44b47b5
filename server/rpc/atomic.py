"""`atomic=True`: a mutation's handler inside one transaction."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from server.rpc.context import Context
from server.rpc.procedure import Handler
from server.store.call_input import note_input


def atomically(handler: Handler) -> Handler:
    """Return `handler` in a transaction that commits only once its result is known to be fit to send."""

    async def call(ctx: Context, *arguments: Any) -> Any:
        async def run() -> Any:
            # A run must not see what an earlier one did to its input.
            note_input(*(copies := deepcopy(arguments)))
            result = await handler(ctx, *copies)
            if isinstance(result, Iterator):
                result = list(result)  # The check would use it up.
            ctx.procedure.dump(result)
            return result

        return await ctx.own_store.atomically(run)

    return call
