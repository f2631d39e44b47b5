"""One declared route: an aiohttp handler of an app's, at a path of its own."""

from typing import NamedTuple

from server.rpc.middleware import Middleware
from server.rpc.procedure import Procedure

# The server's own paths. Everything below each of them is its own too.
RESERVED_PATHS = (
    "/rpc",
    "/api/trpc",
    "/trpc",
    "/mcp",
    "/auth/verify",
    "/operator",
    "/dashboard",
    "/docs",
    "/sdk",
    "/healthz",
    "/readyz",
    "/openrpc.json",
    "/openapi.json",
)
_RESERVED_PREFIXES = tuple(f"{path}/" for path in RESERVED_PATHS)


def is_reserved(path: str) -> bool:
    return f"{path}/".startswith(_RESERVED_PREFIXES)


class Route(NamedTuple):
    method: str
    path: str
    procedure: Procedure
    """What its requests are admitted, charged and counted as. It has the name of the handler."""
    middleware: tuple[Middleware, ...]
    address_limit: tuple[int, int] | None
    """Apart from `procedure`, so that routes whose handlers have one name do not share a counter."""

    def __str__(self) -> str:
        return f"{self.method} {self.path}"
