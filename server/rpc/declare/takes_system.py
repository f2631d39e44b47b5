"""Handlers that take a `System` in place of a `Context`."""

import inspect
import typing
from collections.abc import Awaitable
from typing import Any

from server.rpc.context import Context
from server.rpc.operator_rights import write_fence
from server.rpc.procedure import Handler
from server.rpc.system import System
from server.settings import SetupError


def check_first_parameter(name: str, handler: Handler, *, takes_system: bool) -> None:
    """Refuse a handler that is annotated with the one of the two that it will not get."""
    first = next(iter(inspect.signature(handler).parameters))
    if typing.get_type_hints(handler).get(first) is (Context if takes_system else System):
        raise SetupError(
            f"{name} must take `{'system: System' if takes_system else 'ctx: Context'}` first. A System is "
            "for public routes, the operator's procedures and schedules, and a Context is for a tenant."
        )


def with_system(handler: Handler) -> Handler:
    """Return `handler` as the pipeline calls it, with a Context."""

    def call(ctx: Context, *arguments: Any) -> Awaitable[Any]:
        fence = None if ctx.procedure.public else write_fence(ctx.caller, ctx.procedure)
        system = System(ctx.runtime, ctx.request_state, ctx.procedure, fence)
        running: Awaitable[Any] = handler(system, *arguments)
        return running

    return call
