"""How a route's reply is written: with the server's headers, and unable to use the dashboard's origin."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import Payload, web
from aiohttp.http import StreamWriter
from multidict import CIMultiDict

from server.auth.browser import mentions_session
from server.rpc.request_state import RequestState

# Without allow-same-origin, a page has an origin of its own, for which no cookie of ours counts.
_SANDBOX = (
    "sandbox allow-scripts allow-forms allow-modals allow-downloads allow-popups "
    "allow-popups-to-escape-sandbox"
)
_POLICY = "Content-Security-Policy"


def confine(headers: CIMultiDict[str]) -> None:
    """Keep a reply away from the visitor's session. A browser enforces the app's own policies as well."""
    for policy in (_SANDBOX, *headers.popall(_POLICY, ())):
        headers.add(_POLICY, policy)
    headers["X-Content-Type-Options"] = "nosniff"
    for cookie in headers.popall("Set-Cookie", ()):
        if not mentions_session(cookie):
            headers.add("Set-Cookie", cookie)
    # It would sign the visitor out.
    headers.popall("Clear-Site-Data", None)


def is_whole(response: web.StreamResponse) -> bool:
    """Whether a response that a handler has returned is complete already, in memory or in a file."""
    if isinstance(response, web.Response) and isinstance(response.body, Payload):
        return response.body.size is not None
    return not response.prepared


class ReplyWriter(StreamWriter):
    """The handler's only way to the connection, so no kind of response can leave the headers out."""

    def __init__(
        self,
        request: web.BaseRequest,
        state: RequestState,
        before_chunk: Callable[[], Awaitable[None]],
        stall_seconds: float,
    ) -> None:
        """A stream awaits `before_chunk` for each write, and ends if one is stalled for `stall_seconds`."""
        super().__init__(request.protocol, asyncio.get_running_loop())
        self.is_stream = True
        """Cleared if the handler returns a whole response."""
        self.streaming: asyncio.Future[Any] = self.loop.create_future()
        """Done once a stream has its headers."""
        self.status = 0
        """That of the response, once it has its headers."""
        self._is_head = request.method == "HEAD"
        self._state = state
        self._before_chunk = before_chunk
        self._stall_seconds = stall_seconds

    @property
    def has_ended(self) -> bool:
        return self._eof

    @property
    def keeps_alive(self) -> bool:
        """A client takes a HEAD for done at its headers, and must not queue a request behind a stream."""
        return not (self._is_head and self.is_stream)

    async def write_headers(self, status_line: str, headers: CIMultiDict[str]) -> None:
        if self.status:
            raise RuntimeError("A route began one response, and then gave another.")
        confine(headers)
        self._state.add_headers(headers)
        headers.setdefault("Cache-Control", "no-store")
        if self.is_stream:
            headers.setdefault("X-Accel-Buffering", "no")
        if not self.keeps_alive:
            headers["Connection"] = "close"
        await super().write_headers(status_line, headers)
        self.status = int(status_line.split()[1])
        if self.is_stream:
            self.streaming.set_result(None)

    def enable_compression(self, *arguments: Any, **options: Any) -> None:
        if not self._is_head:  # Even an empty body has some compressed bytes.
            super().enable_compression(*arguments, **options)

    async def write(self, chunk: Any, **options: Any) -> None:
        if self.is_stream:
            await self._before_chunk()
        if not self._is_head:
            await super().write(chunk, **options)

    async def write_eof(self, chunk: bytes = b"") -> None:
        if self.is_stream and chunk:
            await self._before_chunk()
        await super().write_eof(b"" if self._is_head else chunk)

    async def drain(self) -> None:
        try:
            async with asyncio.timeout(self._stall_seconds if self.is_stream else None):
                await super().drain()
        except TimeoutError:
            self.hang_up()
            raise ConnectionResetError("The client has stopped reading.") from None

    def is_connected(self) -> bool:
        return self.transport is not None and not self.transport.is_closing()

    def hang_up(self) -> None:
        """Leave the body unfinished, so that the client cannot take it for whole."""
        if self.transport:
            self.transport.abort()


class SentResponse(web.StreamResponse):
    """Stands in for a response that has been sent, since aiohttp would send a FileResponse again."""

    def __init__(self, status: int, keeps_alive: bool) -> None:
        super().__init__(status=status)
        self._eof_sent, self._keep_alive = True, keeps_alive
