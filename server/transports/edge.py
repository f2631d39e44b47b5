"""What happens around every request, on any route or none: its id, its limits, its errors, its log line."""

import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from schemas.errors import ApiError
from server import logs
from server.metrics import Metrics
from server.rpc.exchange import Exchange
from server.rpc.pipeline import as_api_error
from server.runtime import Runtime
from server.transports import jsonrpc, trpc
from server.transports.http import EXCHANGE, error_object, json_response, read_credentials

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


def url_too_long(limit: int) -> ApiError:
    return ApiError("BODY_TOO_LARGE", f"The URL or a header is over {limit} bytes. Send the input by POST.")


class Edge:
    def __init__(self, runtime: Runtime, route: Handler) -> None:
        self._runtime = runtime
        self._route = route
        self._in_flight = 0
        self._metrics = Metrics() if runtime.settings.metrics_port else None

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        started = time.time()
        settings = self._runtime.settings
        exchange = request[EXCHANGE] = Exchange(read_credentials(request, self._runtime))
        reason = None
        self._count_in_flight(1)
        try:
            if self._in_flight > settings.max_requests_in_flight and request.path != "/healthz":
                exchange.refusal = ApiError("OVERLOADED")
                raise exchange.refusal
            if len(request.raw_path) > settings.max_url_bytes:
                raise url_too_long(settings.max_url_bytes)
            response = await self._route(request)
        except Exception as error:
            if isinstance(error, ConnectionError) or request.writer.output_size > len(_CONTINUE):
                # The client is gone, or half a reply is out: all that is left is to hang up.
                if not isinstance(error, ConnectionError):
                    as_api_error(error, exchange.request_id)
                raise ConnectionError from None
            failure = _explain(request, error)
            reason = failure.reason
            response = _refuse(request, failure)
            if isinstance(error, web.HTTPMethodNotAllowed):
                response.headers["Allow"] = error.headers["Allow"]
            await self._runtime.pipeline.conclude(exchange)
        finally:
            self._count_in_flight(-1)

        if not response.prepared:
            headers = response.headers
            headers.update(exchange.headers())
            headers.setdefault("Cache-Control", "no-store")
            if response.status == 503:
                headers["Retry-After"] = "1"
            elif response.status == 401:
                headers["WWW-Authenticate"] = "Bearer"
        report(exchange, response.status, reason, started)
        if self._metrics:
            self._metrics.observe(request.path, response.status, exchange, time.time() - started)
        return response

    def _count_in_flight(self, change: int) -> None:
        self._in_flight += change
        if self._metrics:
            self._metrics.in_flight.set(self._in_flight)


def _explain(request: web.BaseRequest, error: Exception) -> ApiError:
    if isinstance(error, web.HTTPNotFound):
        return ApiError(
            "NOT_FOUND", "Nothing is served at this path. Send calls to /rpc or /api/trpc/<name>."
        )
    if isinstance(error, web.HTTPMethodNotAllowed):
        return ApiError(
            "METHOD_NOT_ALLOWED", f"Use {' or '.join(sorted(error.allowed_methods))} at this path."
        )
    if isinstance(error, web.HTTPClientError):
        return ApiError(
            "INVALID_REQUEST", f"The HTTP request was refused ({error.reason}). Check its headers."
        )
    return as_api_error(error, request[EXCHANGE].request_id)


def _refuse(request: web.BaseRequest, error: ApiError) -> web.Response:
    """Each route's clients get the error in the envelope that they read."""
    if request.path == "/rpc":
        return jsonrpc.refuse(request, error)
    if request.path.startswith((trpc.SUPERJSON_PREFIX, trpc.PLAIN_PREFIX)):
        return trpc.refuse(request, error)
    return json_response({"error": error_object(error, request[EXCHANGE].request_id)}, error.kind.http_status)


def report(exchange: Exchange, status: int, reason: str | None, started: float) -> None:
    """The path and the headers are left out: a client may have put a key in either."""
    caller = exchange.caller
    logs.log_request(
        {
            "time": round(started, 3),
            "level": "info",
            "event": "request",
            "requestId": exchange.request_id,
            "status": status,
            "reason": reason,
            "calls": exchange.outcomes,
            "organizationId": caller.organization.id if caller else None,
            "keyId": caller.key_id if caller else None,
            "ip": exchange.credentials.address,
            "ms": round((time.time() - started) * 1000, 2),
        }
    )
