"""What happens around every request, on any route or none: its id, its limits, its errors, its log line."""

from collections.abc import Awaitable, Callable
from time import time
from typing import Protocol

from aiohttp import web

from schemas.errors import ApiError
from server import logs
from server.metrics import Metrics
from server.rpc.exchange import Exchange
from server.rpc.pipeline import as_api_error
from server.runtime import Runtime
from server.transports.http import CONTINUE, EXCHANGE, error_object, json_response, read_credentials
from server.transports.jsonrpc import JsonRpc
from server.transports.trpc import PLAIN_PREFIX, SUPERJSON_PREFIX, Trpc

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Transport(Protocol):
    async def handle(self, request: web.BaseRequest, exchange: Exchange) -> web.StreamResponse: ...

    def refuse(self, request: web.BaseRequest, exchange: Exchange, error: ApiError) -> web.Response:
        """The answer to a request that is refused as a whole, in the envelope that its clients read."""


class _OtherRoutes:
    """Everything but the calls goes through aiohttp's router."""

    def __init__(self, route: Handler) -> None:
        self._route = route

    async def handle(self, request: web.BaseRequest, exchange: Exchange) -> web.StreamResponse:
        request[EXCHANGE] = exchange
        return await self._route(request)

    def refuse(self, request: web.BaseRequest, exchange: Exchange, error: ApiError) -> web.Response:
        return json_response({"error": error_object(error, exchange.request_id)}, error.kind.http_status)


def url_too_long(limit: int) -> ApiError:
    return ApiError("BODY_TOO_LARGE", f"The URL or a header is over {limit} bytes. Send the input by POST.")


class Edge:
    def __init__(self, runtime: Runtime, route: Handler) -> None:
        self._runtime = runtime
        self._jsonrpc = JsonRpc(runtime)
        self._superjson_trpc = Trpc(runtime, transformed=True)
        self._plain_trpc = Trpc(runtime, transformed=False)
        self._other_routes = _OtherRoutes(route)
        self._in_flight = 0
        self._metrics = Metrics() if runtime.settings.metrics_port else None

    def _transport_for(self, path: str) -> Transport:
        if path == "/rpc":
            return self._jsonrpc
        if path.startswith(SUPERJSON_PREFIX):
            return self._superjson_trpc
        return self._plain_trpc if path.startswith(PLAIN_PREFIX) else self._other_routes

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        started = time()
        settings, metrics, path = self._runtime.settings, self._metrics, request.path
        transport = self._transport_for(path)
        exchange = Exchange(read_credentials(request, self._runtime))
        reason = None
        self._in_flight += 1
        try:
            if metrics:
                metrics.in_flight.inc()
            if self._in_flight > settings.max_requests_in_flight and path != "/healthz":
                exchange.refusal = ApiError("OVERLOADED")
                raise exchange.refusal
            if len(request.raw_path) > settings.max_url_bytes:
                raise url_too_long(settings.max_url_bytes)
            response = await transport.handle(request, exchange)
        except ConnectionError:
            raise
        except Exception as error:
            failure = _explain(error, exchange)
            if request.writer.output_size > len(CONTINUE):
                # Half a reply is out, so all that is left is to hang up.
                raise ConnectionError from None
            reason = failure.reason
            response = transport.refuse(request, exchange, failure)
            if isinstance(error, web.HTTPMethodNotAllowed):
                response.headers["Allow"] = error.headers["Allow"]
            await self._runtime.pipeline.conclude(exchange)
        finally:
            self._in_flight -= 1
            if metrics:
                metrics.in_flight.dec()

        status = response.status
        if not response.prepared:
            headers = response.headers
            headers.update(exchange.headers())
            headers.setdefault("Cache-Control", "no-store")
            if status == 503:
                headers["Retry-After"] = "1"
            elif status == 401:
                headers["WWW-Authenticate"] = "Bearer"
        report(exchange, status, reason, started)
        if metrics:
            metrics.observe(path, status, exchange, time() - started)
        return response


def _explain(error: Exception, exchange: Exchange) -> ApiError:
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
    return as_api_error(error, exchange.request_id)


def report(exchange: Exchange, status: int, reason: str | None, started: float) -> None:
    """The path and the headers are left out: a client may have put a key in either."""
    caller = exchange.caller
    who = (caller.organization.id, caller.key_id) if caller else (None, None)
    address = exchange.credentials.address
    logs.log_request((started, time(), exchange.request_id, status, reason, exchange.outcomes, who, address))
