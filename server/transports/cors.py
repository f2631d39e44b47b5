"""Calls from the pages of other origins. They are granted to tokens, and never to keys or cookies."""

from urllib.parse import unquote_plus

import orjson
from aiohttp import web

from schemas.errors import ApiError
from server.auth.browser import origin_of
from server.auth.tokens import is_token
from server.rpc.request_state import RequestState
from server.settings import Settings, SetupError
from server.transports.paths import TRPC_PREFIXES

_ANY = "*"
_LONGEST_CONNECTION_PARAMS = 2048
_EXPOSED = (
    "X-Request-ID, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After, "
    "Idempotent-Replayed, Idempotency-Window"
)


def allowed_origins(settings: Settings) -> frozenset[str]:
    """The origins of --cors-origins, written as a browser sends them."""
    origins = set()
    for text in settings.token_origins:
        origin = text if text == _ANY else origin_of(text)
        if origin is None or (text != _ANY and (set(text) & set("*?#@") or text.rstrip("/").count("/") != 2)):
            raise SetupError("--cors-origins takes origins such as https://app.example.com, or * for any.")
        origins.add(origin)
    return frozenset(origins)


class Cors:
    def __init__(self, origins: frozenset[str]) -> None:
        self._origins = origins

    def check(self, request: web.BaseRequest, state: RequestState) -> web.Response | None:
        """Grant CORS to a call that may have it, or return the answer to a preflight."""
        headers, keys = request.headers, state.credentials.keys
        origin = headers.get("Origin")
        if not origin or state.for_operator:
            return None
        is_allowed = origin in self._origins or (_ANY in self._origins and origin.isascii())
        if request.method == "OPTIONS" and "Access-Control-Request-Method" in headers:
            if not is_allowed:
                raise ApiError("ORIGIN_NOT_ALLOWED", "This origin is not in the server's --cors-origins.")
            return _preflight(origin, headers.get("Access-Control-Request-Headers", ""))
        if is_allowed and keys and all(map(is_token, keys)):
            state.more_headers |= {**_granted(origin), "Access-Control-Expose-Headers": _EXPOSED}
        # A preflight cannot tell a key from a token, so the call would run, though its reply stayed unread.
        elif is_allowed and keys and headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            raise ApiError(
                "ORIGIN_NOT_ALLOWED", "A page must not hold a key. Give it one of auth.createToken."
            )
        return None


def _granted(origin: str) -> dict[str, str]:
    return {"Access-Control-Allow-Origin": origin, "Vary": "Origin"}


def _preflight(origin: str, asked_headers: str) -> web.Response:
    allowed = {
        "Access-Control-Allow-Methods": "GET, POST",
        "Access-Control-Allow-Headers": asked_headers if asked_headers.isascii() else "",
        "Access-Control-Max-Age": "7200",
    }
    return web.Response(status=204, headers=_granted(origin) | allowed)


def token_in_url(request: web.BaseRequest) -> tuple[str, str | None] | None:
    """The token and the organization's id in tRPC's `connectionParams`, since an EventSource sends no header.

    A key is never taken from there: URLs end up in logs.
    """
    if not request.path.startswith(TRPC_PREFIXES):
        return None
    for pair in request.rel_url.raw_query_string.split("&"):
        name, _, value = pair.partition("=")
        if name == "connectionParams" and len(value) <= _LONGEST_CONNECTION_PARAMS:
            try:
                params = orjson.loads(unquote_plus(value))
            except orjson.JSONDecodeError:
                return None
            match params:
                case {"token": str(token)} if is_token(token):
                    organization_id = params.get("organizationId")
                    return token, organization_id if isinstance(organization_id, str) else None
    return None
