"""aiohttp's connection handling, with our errors where HTTP itself is malformed."""

import asyncio
import re
import time
from collections.abc import Callable
from itertools import islice

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from schemas.errors import ApiError
from server.fairness.slots import TINY_CHUNKS, slots_of
from server.rpc.request_state import Credentials, RequestState, as_api_error
from server.settings import Settings
from server.tasks import detach
from server.transports.dispatcher import Dispatcher, Handler, report, url_too_long
from server.transports.http import error_object, json_response

_DRAIN_SECONDS = 20
# A URL somewhat over the limit is still read, so that it is refused in its route's own envelope.
_URL_SLACK = 4
_PARSED_TOGETHER = 4096
_CHUNK_SIZE_LINE = re.compile(rb"\n[0-9A-Fa-f]+[\r\n; \t]")
_MANY_CHUNKS = 500


def _has_many_chunks(data: bytes) -> bool:
    if data.count(b"\n") <= _MANY_CHUNKS:
        return False
    return next(islice(_CHUNK_SIZE_LINE.finditer(data), _MANY_CHUNKS, None), None) is not None


class _Connection(web.RequestHandler):
    __slots__ = ("_backlog", "_settings")

    def __init__(self, server: web.Server, settings: Settings) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=settings.idle_timeout_seconds,
            max_line_size=settings.max_url_bytes * _URL_SLACK,
            max_field_size=16 * 1024,
            auto_decompress=False,
            lingering_time=min(10, settings.read_timeout_seconds),
        )
        self._settings = settings
        self._backlog = bytearray()

    def data_received(self, data: bytes) -> None:
        """Parse what has arrived.

        A body in thousands of tiny chunks is slow to parse, so it yields to others.
        """
        if not (self._backlog or (len(data) > _PARSED_TOGETHER and _has_many_chunks(data))) or not data:
            super().data_received(data)
            return
        if not self._backlog:
            detach(self._parse_backlog())
        self._backlog += data
        if self.transport:
            self.transport.pause_reading()

    async def _parse_backlog(self) -> None:
        slots = slots_of(TINY_CHUNKS)
        while self._backlog:
            await slots.yield_to_others()
            if self.transport is None or self.transport.is_closing():
                return
            part = bytes(self._backlog[:_PARSED_TOGETHER])
            super().data_received(part)
            del self._backlog[: len(part)]
        if self.transport and not self._reading_paused:
            self.transport.resume_reading()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Refuse malformed HTTP. aiohttp's own reply and log line quote the bad bytes, which may be a key."""
        if isinstance(exc, ConnectionError):
            raise exc
        state = RequestState(Credentials(address=request.remote))
        if isinstance(exc, LineTooLong):
            error = url_too_long(self._settings.max_url_bytes)
        elif status >= 500 and isinstance(exc, Exception):
            error = as_api_error(exc, state.request_id)
        else:
            error = ApiError(
                "INVALID_REQUEST",
                "This is not valid HTTP. Check the URL and the headers for stray characters.",
            )
        response = json_response({"error": error_object(error, state.request_id)}, error.kind.http_status)
        state.add_headers(response.headers)
        response.force_close()
        report(state, response.status, error.reason, time.time())
        return response


class _Server(web.Server):
    def __init__(self, stock: web.Server, dispatcher: Dispatcher, settings: Settings) -> None:
        super().__init__(dispatcher.handle, request_factory=stock.request_factory)  # type: ignore[arg-type]
        self._settings = settings

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, self._settings)


class Runner(web.AppRunner):
    """An aiohttp runner that puts a Dispatcher in front of the application's router."""

    def __init__(
        self, app: web.Application, settings: Settings, make_dispatcher: Callable[[Handler], Dispatcher]
    ) -> None:
        super().__init__(app, shutdown_timeout=_DRAIN_SECONDS)
        self._settings = settings
        self._make_dispatcher = make_dispatcher

    async def _make_server(self) -> web.Server:
        stock = await super()._make_server()
        return _Server(stock, self._make_dispatcher(stock.request_handler), self._settings)
