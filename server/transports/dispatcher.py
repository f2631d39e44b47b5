"""What happens around every request, on any route or none: its id, its limits, its errors, its log line."""

import contextlib
from collections.abc import Awaitable, Callable
from time import time
from typing import Protocol

from aiohttp import web

from schemas.errors import ApiError
from server.auth.addresses import parse_networks
from server.observability import logs
from server.rpc.pipeline import Pipeline
from server.rpc.request_state import RequestState, as_api_error
from server.rpc.route import is_reserved
from server.rpc.streams import Streams
from server.settings import Settings
from server.transports.bodies import CONTINUE
from server.transports.cors import Cors, allowed_origins
from server.transports.http import REQUEST_STATE, error_object, json_response, read_credentials
from server.transports.jsonrpc import JsonRpc
from server.transports.mcp import Mcp
from server.transports.metrics import Metrics
from server.transports.paths import JSONRPC_PATHS, MCP_PATHS, PLAIN_PREFIX, SUPERJSON_PREFIX
from server.transports.replies import Response, SpooledResponse
from server.transports.trpc import Trpc
from server.transports.upgrades import refuse_websocket

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_LONG_PATH = 200


class Transport(Protocol):
    async def handle(self, request: web.BaseRequest, state: RequestState) -> Response: ...

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        """The answer to a request that is refused as a whole, in the envelope that its clients read."""


class _OtherRoutes:
    """Everything but the calls goes through aiohttp's router."""

    def __init__(self, route: Handler) -> None:
        self._route = route

    async def handle(self, request: web.BaseRequest, state: RequestState) -> web.StreamResponse:
        request[REQUEST_STATE] = state
        return await self._route(request)

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        return json_response({"error": error_object(error, state.request_id)}, error.kind.http_status)


def url_too_long(limit: int) -> ApiError:
    return ApiError("BODY_TOO_LARGE", f"The URL or a header is over {limit} bytes. Send the input by POST.")


class Dispatcher:
    """Hands each request to its transport: calls straight to theirs, and the rest to aiohttp's router."""

    def __init__(
        self,
        pipeline: Pipeline,
        streams: Streams,
        settings: Settings,
        app_routes: Transport | None,
        route: Handler,
    ) -> None:
        self._admission = pipeline.admission
        self._trace = pipeline.trace if pipeline.is_traced else None
        self._note_idempotency_key = pipeline.note_idempotency_key
        self._settings = settings
        self._proxies = parse_networks(settings.proxy_ranges)
        self._jsonrpc = JsonRpc(pipeline, streams, settings)
        self._superjson_trpc = Trpc(pipeline, streams, settings, transformed=True)
        self._plain_trpc = Trpc(pipeline, streams, settings, transformed=False)
        self._mcp = Mcp(pipeline, settings)
        self._app_routes = app_routes
        self._other_routes = _OtherRoutes(route)
        self._cors = Cors(allowed_origins(settings)) if settings.cors_origins else None
        self._in_flight = 0
        self._metrics = Metrics() if settings.metrics_port else None

    def _transport_for(self, path: str) -> Transport:
        if path in JSONRPC_PATHS:
            return self._jsonrpc
        if path.startswith(SUPERJSON_PREFIX):
            return self._superjson_trpc
        if path.startswith(PLAIN_PREFIX):
            return self._plain_trpc
        if self._app_routes and not is_reserved(path):
            return self._app_routes
        return self._mcp if path in MCP_PATHS else self._other_routes

    async def handle(self, request: web.BaseRequest) -> Response:
        started = time()
        metrics, path = self._metrics, request.path
        state = RequestState(read_credentials(request, self._settings.public_url, self._proxies))
        state.for_operator = path.startswith("/operator/")
        if self._trace:
            self._trace(state, request.headers)
        if (idempotency_key := request.headers.get("Idempotency-Key")) is not None:
            self._note_idempotency_key(state, idempotency_key)
        self._in_flight += 1
        try:
            if metrics:
                metrics.in_flight.inc()
            response, reason = await self._answer(request, state, path)
            status = response.status
            if not response.prepared:
                headers = response.headers
                state.add_headers(headers)
                headers.setdefault("Cache-Control", "no-store")
                if status == 503:
                    headers["Retry-After"] = "1"
                elif status == 401:
                    headers["WWW-Authenticate"] = "Bearer"
                if type(response) is SpooledResponse:
                    # A client that leaves has still made its calls, which belong in the log.
                    with contextlib.suppress(ConnectionError):
                        await response.send(request)
        finally:
            self._in_flight -= 1
            self._admission.end_request(state)
            if metrics:
                metrics.in_flight.dec()
        report(state, status, reason, started)
        if metrics:
            metrics.observe(path, status, state, time() - started)
        return response

    async def _answer(
        self, request: web.BaseRequest, state: RequestState, path: str
    ) -> tuple[Response, str | None]:
        """Return the response, and the reason if the request is refused as a whole."""
        settings, transport = self._settings, self._transport_for(path)
        try:
            cors = self._cors if self._cors and isinstance(transport, (JsonRpc, Trpc)) else None
            if cors and (preflight := cors.check(request, state)) is not None:
                return preflight, None
            if self._in_flight > settings.max_requests_in_flight and path != "/healthz":
                await self._shed_unless_quiet(state)
            if len(request.raw_path) > settings.max_url_bytes:
                raise url_too_long(settings.max_url_bytes)
            if "Upgrade" in request.headers:
                refuse_websocket(request)
            return await transport.handle(request, state), None
        except ConnectionError:
            raise
        except Exception as error:
            failure = _explain(error, state)
            state.failures.append(failure)
            if request.writer.output_size > len(CONTINUE):
                # Half a reply is out, so all that is left is to hang up.
                raise ConnectionError from None
            if len(path) > _LONG_PATH:
                # It may name a thousand calls, each of which gets an error.
                await state.slots.yield_to_others()
            response = transport.refuse(request, state, failure)
            if isinstance(error, web.HTTPMethodNotAllowed):
                response.headers["Allow"] = error.headers["Allow"]
            await self._admission.prepare_reply(state)
            return response, failure.reason

    async def _shed_unless_quiet(self, state: RequestState) -> None:
        """In a full server, refuse all but the organizations that have few requests in flight.

        Those may go up to twice the limit, since they are not the cause of the overload.
        """
        most = self._settings.max_requests_in_flight
        if self._in_flight <= 2 * most:
            await self._admission.identify(state)
        if state.counted_for is None or self._admission.in_flight[state.counted_for] > max(1, most // 20):
            state.refusal = ApiError("OVERLOADED")
            raise state.refusal


def _explain(error: Exception, state: RequestState) -> ApiError:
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
    return as_api_error(error, state.request_id)


def report(state: RequestState, status: int, reason: str | None, started: float) -> None:
    """Log a request, without its path and headers: a client may have put a key in either."""
    caller = state.caller
    who = (caller.organization.id, caller.key_id) if caller else (None, None)
    address = state.credentials.address
    logs.log_request((started, time(), state.request_id, status, reason, state.outcomes, who, address))
