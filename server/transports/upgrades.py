"""Requests to switch from HTTP/1.1 to another protocol."""

from aiohttp import web

from schemas.errors import ApiError
from server.transports.paths import JSONRPC_PATHS, TRPC_PREFIXES

_CALL_ROUTES = tuple(path.rstrip("/") for path in (*JSONRPC_PATHS, *TRPC_PREFIXES))


def refuse_websocket(request: web.BaseRequest) -> None:
    """Refuse a WebSocket for calls. Other upgrades, such as Java's to HTTP/2, are offers, and are ignored."""
    if request.headers.get("Upgrade", "").lower() == "websocket" and request.path.startswith(_CALL_ROUTES):
        raise ApiError(
            "METHOD_NOT_ALLOWED",
            "WebSocket is not supported. Send calls over HTTP, and read subscriptions as server-sent events.",
        )
