"""Functions of an app's that run around its procedures."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Any, Protocol

from server.rpc.procedure import Handler, Procedure
from server.settings import SetupError


class CallNext(Protocol):
    """Runs the rest of the chain, and returns the result. Pass `params` to replace the input.

    Around a subscription, middleware runs once as the stream opens, and the result is the generator of
    events. Around a route, `params` is None and the result is the response. Around one of the operator's
    procedures, `ctx` is a `System`.
    """

    def __call__(self, ctx: Any = ..., params: Any = ...) -> Awaitable[Any]: ...


Middleware = Callable[[Any, Any, CallNext], Awaitable[Any]]
"""`async def timed(ctx, params, call_next)`. `params` is None for a procedure that takes no input."""


def require_middleware(chain: Sequence[Middleware], owner: str) -> None:
    advice = "Give a list of functions like `async def timed(ctx, params, call_next)`."
    if not isinstance(chain, Sequence):
        raise SetupError(f"{owner} has middleware that is not a list. {advice}")
    for each in chain:
        try:
            inspect.signature(each).bind(None, None, None)
            is_async = inspect.iscoroutinefunction(each) or inspect.iscoroutinefunction(type(each).__call__)
        except TypeError:
            is_async = False
        if not is_async:
            raise SetupError(f"{owner} has the middleware {getattr(each, '__name__', each)!r}. {advice}")


def wrap(procedure: Procedure, chain: Sequence[Middleware]) -> Handler:
    """Return `procedure.call` inside `chain`. For a subscription, the chain runs as the stream opens."""
    inner = procedure.call
    if not chain:
        return inner

    async def run(position: int, ctx: Any, params: Any) -> Any:
        if position < len(chain):

            def call_next(ctx: Any = ctx, params: Any = params) -> Awaitable[Any]:
                return run(position + 1, ctx, params)

            return await chain[position](ctx, params, call_next)
        running = inner(ctx) if params is None else inner(ctx, params)
        return running if procedure.kind == "subscription" else await running

    def call(ctx: Any, params: Any = None) -> Awaitable[Any]:
        return run(0, ctx, params)

    async def subscribe(ctx: Any, params: Any = None) -> AsyncIterator[Any]:
        async with aclosing(await run(0, ctx, params)) as events:
            async for event in events:
                yield event

    return subscribe if procedure.kind == "subscription" else call
