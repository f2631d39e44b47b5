"""Reading a request's body. A large body is read, inflated and parsed in one of its tenant's slots."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.compression_utils import BrotliDecompressor, ZLibDecompressor, ZSTDDecompressor
from aiohttp.http_exceptions import HttpProcessingError

from schemas.errors import ApiError
from server import json_text
from server.fairness.slots import queue_timeout
from server.rpc.admission import Admission
from server.rpc.request_state import RequestState
from server.settings import Settings

T = TypeVar("T")

CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

# Up to this size, even the slowest JSON parses in about a millisecond.
_SMALL_BYTES = 8 * 1024
_BYTES_A_VALUE = 80
_ENCODINGS = ("gzip", "deflate", "br", "zstd")
_BROKEN = "The body is cut short or wrongly encoded. Send it again."
_UNSUPPORTED_TYPES = {"multipart/form-data": "FormData", "application/octet-stream": "Binary input"}


class BodyReader:
    def __init__(self, admission: Admission, settings: Settings) -> None:
        self._admission = admission
        self._settings = settings

    async def read_json(
        self, request: web.BaseRequest, state: RequestState, if_blank: bytes | None = None
    ) -> Any:
        """Return the parsed body. `if_blank` is the text to parse in place of a blank one; b"" gives None."""
        body = b""
        try:
            if request.method == "POST":
                body = await self._read(request, b"", min(_SMALL_BYTES, self._settings.max_body_bytes))
                encoding = request.headers.get("Content-Encoding", "").lower() if body else ""
                if len(body) > _SMALL_BYTES or not request.content.at_eof() or encoding in _ENCODINGS:
                    parse = partial(self._parse, state, if_blank=if_blank)
                    return await self._read_large(request, state, body, encoding, parse)
            return await self._parse(state, body, if_blank)
        except ApiError as error:
            # Only now, since many clients send good JSON under whatever type is their default.
            declared = request.headers.get("Content-Type", "").partition(";")[0].strip().lower()
            if error.reason in ("PARSE_ERROR", "BODY_TOO_LARGE") and declared in _UNSUPPORTED_TYPES:
                error.message = f"{_UNSUPPORTED_TYPES[declared]} is not supported, only JSON. {error.message}"
            raise

    async def read_bytes(self, request: web.BaseRequest, state: RequestState) -> bytes:
        """Return the body of any type and method, without its Content-Encoding."""

        async def hold(body: bytes) -> bytes:
            self._require_fit(len(body))
            if len(body) > _SMALL_BYTES:
                await self._take_budget(state, len(body))
            return body

        body = await self._read(request, b"", min(_SMALL_BYTES, self._settings.max_body_bytes))
        encoding = request.headers.get("Content-Encoding", "").lower() if body else ""
        if len(body) > _SMALL_BYTES or not request.content.at_eof() or encoding in _ENCODINGS:
            return await self._read_large(request, state, body, encoding, hold)
        return await hold(body)

    async def _read_large(
        self,
        request: web.BaseRequest,
        state: RequestState,
        start: bytes,
        encoding: str,
        finish: Callable[[bytes], Awaitable[T]],
    ) -> T:
        self._require_fit(request.content_length or 0)
        await self._admission.identify(state)
        async with queue_timeout("large requests"):
            await state.slots.uploads.acquire()
        try:
            body = await self._read(request, start, self._settings.max_body_bytes)
            self._require_fit(len(body))
            if encoding in _ENCODINGS:
                await state.slots.yield_to_others()
                body = _inflate(body, encoding, self._settings.max_body_bytes)
            return await finish(body)
        finally:
            state.slots.uploads.release()

    async def _read(self, request: web.BaseRequest, start: bytes, most: int) -> bytes:
        """Read on from `start`, until the body ends or has more than `most` bytes."""
        content, seconds = request.content, self._settings.read_timeout_seconds
        try:
            body = start + content.read_nowait(most + 1)
            if content.at_eof() or len(body) > most:
                return body
            self._require_fit(request.content_length or 0)
            if not body and request.headers.get("Expect", "").lower() == "100-continue":
                await request.writer.write(CONTINUE)
            parts = bytearray(body)
            async with asyncio.timeout(seconds):
                while len(parts) <= most and (part := await content.read(most + 1)):
                    parts += part
            return bytes(parts)
        except TimeoutError:
            raise ApiError(
                "INVALID_REQUEST", f"The body took over {seconds} s to arrive. Send it again."
            ) from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise ApiError("INVALID_REQUEST", _BROKEN) from None

    def _require_fit(self, size: int) -> None:
        if size > (limit := self._settings.max_body_bytes):
            raise ApiError("BODY_TOO_LARGE", f"The body is over {limit} bytes. Send less at a time.")

    async def _parse(self, state: RequestState, body: bytes, if_blank: bytes | None) -> Any:
        self._require_fit(len(body))
        if if_blank is not None and not body.strip():
            body = if_blank
            if not body:
                return None
        if len(body) > _SMALL_BYTES:
            # Parsed, a megabyte of small values takes tens of megabytes, for as long as its calls wait.
            size = len(body) + _BYTES_A_VALUE * sum(map(body.count, (b",", b"[", b"{")))
            await self._take_budget(state, size)
        return json_text.loads(body, self._settings.max_json_depth)

    async def _take_budget(self, state: RequestState, size: int) -> None:
        await self._admission.identify(state)
        async with queue_timeout("large requests"):
            await state.slots.parsed_bytes.take(size)
        state.parsed_bytes = size
        await state.slots.yield_to_others()


def _inflate(body: bytes, encoding: str, most: int) -> bytes:
    """Decompress no further than just past `most` bytes. aiohttp would go on to the end, even after a 413."""
    try:
        inflater: BrotliDecompressor | ZSTDDecompressor | ZLibDecompressor
        if encoding == "br":
            inflater = BrotliDecompressor()
        elif encoding == "zstd":
            inflater = ZSTDDecompressor()
        else:
            # Some clients send "deflate" without zlib's header, whose first byte ends in 8.
            is_bare = encoding == "deflate" and body[0] & 0xF != 8
            inflater = ZLibDecompressor(encoding, suppress_deflate_header=is_bare)
    except RuntimeError:
        raise ApiError("INVALID_REQUEST", f"This server cannot decode {encoding}. Send gzip.") from None
    try:
        inflated = inflater.decompress_sync(body, max_length=most + 1)
        while len(inflated) <= most and inflater.data_available:
            inflated += inflater.decompress_sync(b"", max_length=most + 1 - len(inflated))
    except Exception:  # Each library has errors of its own.
        raise ApiError("INVALID_REQUEST", _BROKEN) from None
    if encoding == "deflate" and len(inflated) <= most and not getattr(inflater, "eof", True):
        raise ApiError("INVALID_REQUEST", _BROKEN)
    return inflated
