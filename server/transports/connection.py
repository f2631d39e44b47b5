"""aiohttp's connection handling, with our errors where HTTP itself is malformed."""

import asyncio
import time

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from schemas.errors import ApiError
from server.rpc.exchange import Credentials, Exchange
from server.rpc.pipeline import as_api_error
from server.runtime import Runtime
from server.settings import Settings
from server.transports.edge import Edge, report, url_too_long
from server.transports.http import error_object, json_response

_DRAIN_SECONDS = 20
# A URL somewhat over the limit is still read, so that it is refused in its route's own envelope.
_URL_SLACK = 4


class _Connection(web.RequestHandler):
    __slots__ = ("_settings",)

    def __init__(self, server: web.Server, settings: Settings) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=settings.idle_timeout_seconds,
            max_line_size=settings.max_url_bytes * _URL_SLACK,
            max_field_size=16 * 1024,
            lingering_time=min(10, settings.read_timeout_seconds),
        )
        self._settings = settings

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """The stock reply and log line quote the bad bytes, which may be a key."""
        if isinstance(exc, ConnectionError):
            raise exc
        exchange = Exchange(Credentials(address=request.remote))
        if isinstance(exc, LineTooLong):
            error = url_too_long(self._settings.max_url_bytes)
        elif status >= 500 and isinstance(exc, Exception):
            error = as_api_error(exc, exchange.request_id)
        else:
            error = ApiError(
                "INVALID_REQUEST",
                "This is not valid HTTP. Check the URL and the headers for stray characters.",
            )
        response = json_response({"error": error_object(error, exchange.request_id)}, error.kind.http_status)
        response.headers.update(exchange.headers())
        response.force_close()
        report(exchange, response.status, error.reason, time.time())
        return response


class _Server(web.Server):
    def __init__(self, stock: web.Server, runtime: Runtime) -> None:
        super().__init__(Edge(runtime, stock.request_handler).handle, request_factory=stock.request_factory)
        self._settings = runtime.settings

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, self._settings)


class Runner(web.AppRunner):
    def __init__(self, app: web.Application, runtime: Runtime) -> None:
        super().__init__(app, shutdown_timeout=_DRAIN_SECONDS)
        self._runtime = runtime

    async def cleanup(self) -> None:
        self._runtime.stopping.set()
        await super().cleanup()

    async def _make_server(self) -> web.Server:
        return _Server(await super()._make_server(), self._runtime)
