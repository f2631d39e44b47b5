"""`atomic=True`: a mutation's handler inside one transaction.

A result that does not fit its annotation undoes the writes. A change of indexes makes a mutation that has
been open for over a second run again.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from server.rpc.context import Context
from server.rpc.declare.rewinding import Rewinder
from server.rpc.procedure import Handler


def atomically(handler: Handler) -> Handler:
    """Return `handler` in a transaction that commits only once its result is known to be serializable."""

    async def call(ctx: Context, *arguments: Any) -> Any:
        async def run() -> Any:
            if ctx.idempotency_record and (transaction := ctx.app_store.transaction):
                await ctx.idempotency_record.commit_with(transaction)
            # A run must not see what an earlier one did to its input.
            result = await handler(ctx, *deepcopy(arguments))
            if isinstance(result, Iterator):
                result = list(result)
            rewinder = Rewinder()  # The check would use up a generator inside the result.
            ctx.procedure.dump(result := rewinder.record(result))
            rewinder.rewind()
            return result

        return await ctx.app_store.atomically(run)

    return call
