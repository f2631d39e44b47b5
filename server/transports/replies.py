"""Replies to calls. A long one is encoded in slices, waits in the request's spool, and is sent in slices."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from http import HTTPStatus
from typing import Any

from aiohttp import HttpVersion10, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.helpers import rfc822_formatted_time
from aiohttp.http import SERVER_SOFTWARE

from server.fairness.spool import MEMORY_BYTES, Piece, Spool
from server.json_text import Spliced, dumps
from server.rpc.request_state import RequestState
from server.transports import superjson

_JSON = "application/json"
_CALLS_BETWEEN_YIELDS = 10
_STATUS_TEXTS = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}


class ShortResponse:
    """A JSON response that is whole in memory, with as much of `web.Response` as aiohttp's server uses.

    That class can also compress, chunk and set cookies, and takes a tenth of a warm call's time.
    """

    __slots__ = ("_body", "_writer", "headers", "keep_alive", "status")

    prepared = False

    def __init__(self, body: bytes, status: int) -> None:
        self._body = body
        self.status = status
        self.headers = {
            "Content-Type": _JSON,
            "Content-Length": str(len(body)),
            "Date": rfc822_formatted_time(),
            "Server": SERVER_SOFTWARE,
        }

    def prepare(self, request: web.BaseRequest) -> Awaitable[None]:
        self._writer: AbstractStreamWriter = request.writer
        self.keep_alive = request.keep_alive
        is_old = request.version == HttpVersion10
        # Each version is told only of what is not its default.
        if is_old == self.keep_alive:
            self.headers["Connection"] = "keep-alive" if is_old else "close"
        status_line = ("HTTP/1.0 " if is_old else "HTTP/1.1 ") + _STATUS_TEXTS[self.status]
        return self._writer.write_headers(status_line, self.headers)  # type: ignore[arg-type]

    async def write_eof(self) -> None:
        """Send the response once the other requests that arrived with this one have run.

        Their replies then go out in a burst. A system call after each would evict the interpreter from the
        processor's caches, and wake the client each time.
        """
        await asyncio.sleep(0)
        await self._writer.write_eof(self._body)


Response = web.StreamResponse | ShortResponse


class SpooledResponse(web.StreamResponse):
    """A response whose body is partly on disk. The dispatcher sends it, once it has added its headers."""

    def __init__(self, state: RequestState, pieces: list[Piece], status: int) -> None:
        super().__init__(status=status, headers={"Content-Type": _JSON})
        self.content_length = sum(map(len, pieces))
        self._request_state = state
        self._pieces = pieces

    async def send(self, request: web.BaseRequest) -> None:
        await self.prepare(request)
        await write_pieces(self, self._request_state, self._pieces)


def _spool_of(state: RequestState) -> Spool:
    state.spool = state.spool or Spool(state.slots)
    return state.spool


def keep(state: RequestState, text: bytes) -> list[Piece]:
    """Encode part of a reply, and spool it until the whole is ready."""
    return _spool_of(state).keep(text)


def joined(replies: Iterable[list[Piece]]) -> list[Piece]:
    """The pieces of a JSON array, from those of its items."""
    pieces = [piece for reply in replies for piece in (b",", *reply)]
    return [b"[", *pieces[1:], b"]"]


def respond(state: RequestState, pieces: list[Piece], status: int = 200) -> Response:
    spool = _spool_of(state)
    if spool.bytes_on_disk:
        return SpooledResponse(state, pieces, status)
    return ShortResponse(b"".join(spool.read(pieces)), status)


def respond_with(state: RequestState, value: Any, status: int) -> Response:
    """Respond with one JSON value. A short one needs no spool."""
    text = dumps(value)
    if state.spool is None and len(text) <= MEMORY_BYTES:
        return ShortResponse(text, status)
    return respond(state, keep(state, text), status)


async def write_pieces(response: web.StreamResponse, state: RequestState, pieces: list[Piece]) -> None:
    for chunk in _spool_of(state).read(pieces):
        await response.write(chunk)
        # A write waits only when the client is behind.
        await asyncio.sleep(0)


async def pace(state: RequestState, position: int) -> None:
    """Yield to other organizations now and then between the calls of a batch, which may never wait."""
    if position and position % _CALLS_BETWEEN_YIELDS == 0:
        await state.slots.yield_to_others()


async def splice(
    state: RequestState, path: str | None, parts: AsyncIterator[Sequence[Any]], field: str | None
) -> Spliced:
    """Encode a list part by part. For superjson, `path` is that of the result in its envelope."""
    spool = _spool_of(state)
    items: list[Piece] = []
    entries: list[Piece] = []
    first_path, count = None, 0
    async for part in parts:
        if path is not None:
            part, found = superjson.serialize_part(part, count, path, field)
            if found and first_path is None:
                first_path = next(iter(found))
                entries.append(dumps(found.pop(first_path)))
            entries += spool.keep(b"," + dumps(found)[1:-1]) if found else []
        if part:
            items += spool.keep((b"," if count else b"") + dumps(part)[1:-1])
        count += len(part)
    # The table's first entry carries all the others along as part of its value.
    table = {} if first_path is None else {first_path: spool.placeholder(entries)}
    return Spliced(spool.placeholder([b"[", *items, b"]"]), table)
