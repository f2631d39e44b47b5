"""What /rpc and /mcp use of jsonrpcserver."""

import warnings
from typing import Any

# Its import warns, which would show in an app's tests, and fail them under `-W error`.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from jsonrpcserver import Error, Result, Success
    from jsonrpcserver.async_dispatcher import dispatch_request
    from jsonrpcserver.dispatcher import to_response
    from jsonrpcserver.methods import Method
    from jsonrpcserver.request import Request
    from jsonrpcserver.response import to_serializable_one

__all__ = ["Error", "Method", "Request", "Result", "Success", "dispatch_request", "reply_of"]


def reply_of(dispatched: tuple[Request, Result]) -> dict[str, Any]:
    """The JSON-RPC reply for what `dispatch_request` returned."""
    return to_serializable_one(to_response(*dispatched))  # type: ignore[return-value]
