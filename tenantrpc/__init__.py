"""What a file of your own procedures imports: `from tenantrpc import Router, Context, ApiError`."""

import importlib
from typing import TYPE_CHECKING, Any

from schemas.version import VERSION as __version__

if TYPE_CHECKING:
    from schemas.errors import ApiError
    from server.rpc.context import Context
    from server.rpc.router import Router

__all__ = ["ApiError", "Context", "Router", "__version__"]

# Imported on first use, so that the command line starts without loading the server.
_HOMES = {"ApiError": "schemas.errors", "Context": "server.rpc.context", "Router": "server.rpc.router"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tenantrpc' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
