"""Serving an app's routes. Each request is admitted, charged and counted as a call is."""

import asyncio
import contextlib
from dataclasses import replace

from aiohttp import web
from yarl import URL

from schemas.errors import ERRORS, ApiError
from server.auth.addresses import parse_networks
from server.auth.browser import read_browser_request
from server.rpc.context import Context
from server.rpc.middleware import wrap
from server.rpc.request_state import Charge, RequestState
from server.rpc.route import Route
from server.rpc.runtime import Runtime
from server.rpc.streams import CLIENT_LEFT, StreamContext, Streams
from server.rpc.system import System
from server.transports.bodies import BodyReader
from server.transports.http import error_object, json_response
from server.transports.routes.replies import ReplyWriter, SentResponse, confine, is_whole
from server.transports.routes.requests import RouteRequest, blame_body

# The status that proxies log for a client that left before the reply.
_NO_REPLY = 499


class AppRoutes:
    """The transport for every path that is not the server's own, in an app that has routes."""

    def __init__(self, runtime: Runtime, streams: Streams) -> None:
        self._runtime = runtime
        self._streams = streams
        self._admission = runtime.admission
        self._bodies = BodyReader(runtime.admission, runtime.settings)
        self._proxies = parse_networks(runtime.settings.proxy_ranges)
        self._app = web.Application()
        places = {(each.method, each.path): each for each in runtime.api.routes}
        for route in runtime.api.routes:
            if route.method == "GET":
                places.setdefault(("HEAD", route.path), route)
        self._routes = {self._app.router.add_route(*place, _unused): each for place, each in places.items()}

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        _ignore_idempotency_key(state)
        response = json_response({"error": error_object(error, state.request_id)}, error.kind.http_status)
        confine(response.headers)
        return response

    async def handle(self, sent: web.BaseRequest, state: RequestState) -> web.StreamResponse:
        match = await self._app.router.resolve(sent)  # type: ignore[arg-type]
        if match.http_exception:
            raise match.http_exception
        match.add_app(self._app)
        route = self._routes[match.route]
        state.route = route.path
        _ignore_idempotency_key(state)
        # A cookie counts at no route, and a key not at a public one: a bearer token there is the app's.
        keys = () if route.procedure.public else state.credentials.keys
        state.credentials = state.credentials._replace(keys=keys, browser=None)
        with state.observing(route.procedure.name):
            body, charge = await self._admit(sent, state, route)
            exchange = _Exchange(self._runtime, self._streams, route, sent, state, charge)
            settings = self._runtime.settings
            request = RouteRequest.of(
                sent,
                match,
                body,
                exchange.writer,
                max_bytes=settings.max_body_bytes,
                origin=URL(read_browser_request(sent, settings.public_url, self._proxies).origin),
                address=state.credentials.address,
            )
            try:
                return await exchange.answer(request)
            finally:
                request.close_files()

    async def _admit(
        self, request: web.BaseRequest, state: RequestState, route: Route
    ) -> tuple[bytes, Charge | None]:
        """Check the caller, read the body, and then charge the request. A refused body costs nothing."""
        admission, procedure = self._admission, route.procedure
        await admission.admit(state, procedure, charges=False)
        try:
            if "Service-Worker" in request.headers:
                # It would see every request of the dashboard.
                raise ApiError("ORIGIN_NOT_ALLOWED", "A route cannot be a service worker.")
            if route.address_limit:
                await admission.meter.charge_address(state, str(route), *route.address_limit)
            body = await self._bodies.read_bytes(request, state)
        except Exception as error:
            raise admission.refuse(state, procedure.name, error) from None
        return body, await admission.admit(state, procedure)


class _Exchange:
    """One admitted request, from the call of its handler to the end of its reply."""

    def __init__(
        self,
        runtime: Runtime,
        streams: Streams,
        route: Route,
        sent: web.BaseRequest,
        state: RequestState,
        charge: Charge | None,
    ) -> None:
        self.writer = ReplyWriter(sent, state, self._before_chunk, runtime.settings.idle_timeout_seconds)
        self._ctx = StreamContext(Context(runtime, state, route.procedure), self.writer.is_connected)
        self._ctx.charge = charge
        self._opener = charge.caller if charge else None
        self._meter = runtime.admission.meter
        self._streams = streams
        self._route = route

    async def answer(self, request: RouteRequest) -> web.StreamResponse:
        """Send the handler's reply and count the outcome. Raises ApiError only if nothing has been sent."""
        ctx, writer = self._ctx, self.writer
        state, name = ctx.request_state, ctx.procedure.name
        try:
            response = await self._supervise(request)
        except Exception as error:
            if isinstance(error, ConnectionError) and not writer.is_connected():
                self._meter.count(state, name, CLIENT_LEFT, ctx.charge)
            else:
                failure = state.note_failure(blame_body(error))
                await self._meter.count_failure(state, name, failure, ctx.charge)
                if not writer.output_size:
                    raise failure from None
            writer.hang_up()
            return SentResponse(writer.status or _NO_REPLY, keeps_alive=False)
        if writer.status < 400:
            self._meter.count(state, name, "OK", ctx.charge)
        else:
            await self._meter.count_failure(state, name, _failure_of(writer.status), ctx.charge)
        with contextlib.suppress(ConnectionError):
            await response.write_eof()
        return SentResponse(writer.status, bool(response.keep_alive) and writer.keeps_alive)

    async def _supervise(self, request: RouteRequest) -> web.StreamResponse:
        """Do `_respond`. Once the reply is a stream, whatever ends a subscription cancels the handler."""
        responding = asyncio.create_task(self._respond(request))
        try:
            await asyncio.wait([responding, self.writer.streaming], return_when=asyncio.FIRST_COMPLETED)
            await self._streams.watch(self._ctx, self._opener, responding)
            if not (responding.done() or self.writer.has_ended):
                raise ConnectionResetError
            return await responding
        finally:
            responding.cancel()
            await asyncio.gather(responding, return_exceptions=True)

    async def _respond(self, request: RouteRequest) -> web.StreamResponse:
        """Run the handler, and send all of a stream. A whole response is only prepared."""
        try:
            response = await self._call(request)
        except web.HTTPException as raised:
            response = raised
        if not isinstance(response, web.StreamResponse):
            raise TypeError(
                f"The route {self._route} returned {type(response).__name__}, not a web.Response."
            )
        if not self.writer.status:
            self.writer.is_stream = not is_whole(response)
        if not response.prepared:
            await response.prepare(request)
        if self.writer.is_stream:
            await response.write_eof()
        return response

    async def _call(self, request: RouteRequest) -> object:
        ctx, procedure = self._ctx, self._route.procedure
        ctx.parse(None)  # It refuses a mutation on a nearly full disk.
        if procedure.public:
            return await procedure.handler(System(ctx.runtime, ctx.request_state, procedure), request)
        bound = replace(procedure, call=lambda ctx, *_: procedure.handler(ctx, request))
        return await wrap(bound, self._route.middleware)(ctx)

    async def _before_chunk(self) -> None:
        # A handler that never waits would otherwise keep the process to itself.
        await asyncio.sleep(0)
        await self._streams.recheck(self._ctx, self._opener)
        if self._ctx.charge:
            self._meter.settle_event(self._ctx.charge)


def _failure_of(status: int) -> ApiError:
    """Return the outcome that is counted for an error status of the handler's own."""
    kind = ERRORS["INTERNAL"]._replace(http_status=status)
    return ApiError.restored(f"HTTP_{status}", kind, kind.message, {})


def _ignore_idempotency_key(state: RequestState) -> None:
    """A route's replies are not stored, so none may say that the header is honored."""
    state.idempotency_key = None
    state.more_headers.pop("Idempotency-Window", None)


async def _unused(request: web.Request) -> web.StreamResponse:
    raise AssertionError("aiohttp only matches the paths.")
