"""What a file of your own procedures imports: `from tenantrpc import Router, Context, ApiError`."""

from typing import TYPE_CHECKING, Any

from schemas.version import VERSION as __version__

if TYPE_CHECKING:
    from schemas.errors import ApiError
    from server.rpc.context import Context
    from server.rpc.router import Router

__all__ = ["ApiError", "Context", "Router", "__version__"]


def __getattr__(name: str) -> Any:
    """Imports a public name on first use, so that the command line starts without loading the server."""
    match name:
        case "ApiError":
            from schemas.errors import ApiError

            return ApiError
        case "Context":
            from server.rpc.context import Context

            return Context
        case "Router":
            from server.rpc.router import Router

            return Router
    raise AttributeError(f"module 'tenantrpc' has no attribute {name!r}")
