"""Checking the declaration of a route."""

import inspect
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import TypedDict

from aiohttp import web

from server.rpc.declare.takes_system import check_first_parameter
from server.rpc.middleware import Middleware
from server.rpc.procedure import Handler
from server.rpc.route import RESERVED_PATHS, Route
from server.settings import SetupError

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")

# A variable's pattern may hold slashes, and braces of its own.
_SEGMENT = re.compile(r"/(?:\{(?:[^{}]|\{[^{}]*\})*\}|[^/{}])*")
_GROUP_NAME = re.compile(r"\?P<\w+>")


class RouteOptions(TypedDict, total=False):
    """Those of a procedure's `Options` that a route can have."""

    public: bool
    address_limit: tuple[int, int]
    cost: int
    metered: bool
    also_needs: str | None
    key_only: bool
    manages_keys: bool
    grows: bool
    errors: Sequence[str]
    middleware: Sequence[Middleware]


def check_place(method: str, path: str) -> None:
    """Refuse an unknown method, a malformed path, and a path that can match one of the server's."""
    if method not in _METHODS:
        raise SetupError(f"A route has the method {method!r}. Use one of: {', '.join(_METHODS)}.")
    try:
        if not (isinstance(path, str) and path.startswith("/")) or re.search(r"[?#]", _fixed_part(path)):
            raise ValueError
        beginnings = [_pattern(each) for each in (*accumulate(_SEGMENT.findall(path)), path)]
    except ValueError:
        raise SetupError(f"{path!r} cannot be a route's path. Write one like '/labels/{{id}}'.") from None
    for ours in RESERVED_PATHS:
        if any(beginning.fullmatch(ours) for beginning in beginnings):
            raise SetupError(
                f"The route {method} {path} clashes with {ours}, which the server keeps for itself with all "
                "below it. Begin the path with a fixed word of your own."
            )


def check_handler(label: str, handler: Handler, *, is_public: bool) -> None:
    """Refuse a function that cannot be the handler of a route."""
    if not (inspect.iscoroutinefunction(handler) and len(inspect.signature(handler).parameters) == 2):
        first = "system: System" if is_public else "ctx: Context"
        raise SetupError(
            f"{label} needs a function like "
            f"`async def handler({first}, request: web.Request) -> web.Response`."
        )
    check_first_parameter(label, handler, takes_system=is_public)


def requests_taken_by(route: Route) -> tuple[str, str]:
    """Return a value that is equal for two routes that take the same requests."""
    return route.method, _GROUP_NAME.sub("", _pattern(route.path).pattern)


def _pattern(path: str) -> re.Pattern[str]:
    return web.DynamicResource(path).get_info()["pattern"]


def _fixed_part(path: str) -> str:
    return re.sub(r"\{.*\}", "", path)
