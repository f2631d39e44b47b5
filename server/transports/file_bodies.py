"""The one kind of body that may exceed --max-body-bytes: a single call that carries a file in base64."""

import asyncio
import re
import string
from typing import Any

import orjson
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from schemas.errors import ApiError
from schemas.file_limit import FILE_TOO_LARGE, MAX_FILE_BYTES
from server.rpc.pipeline import Pipeline
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.settings import Settings
from server.shares import patience
from server.transports.bodies import CONTINUE

_ENVELOPE_BYTES = 4096
_MOST_BYTES = MAX_FILE_BYTES * 4 // 3 + _ENVELOPE_BYTES
_STRETCH_BYTES = 1024 * 1024
# With the backslash, since some encoders escape "/" and "+".
_BASE64 = (string.ascii_letters + string.digits + "+/=\\").encode()
_METHOD = re.compile(rb'"method"\s*:\s*"([\w.]+)"')


class FileBodyReader:
    def __init__(self, pipeline: Pipeline, settings: Settings) -> None:
        self._pipeline = pipeline
        self._settings = settings

    def applies(self, request: web.BaseRequest) -> bool:
        """Whether the body is too large for any other call."""
        return (request.content_length or 0) > self._settings.max_body_bytes

    async def read_json(self, request: web.BaseRequest, state: RequestState, name: str | None = None) -> Any:
        """Return the parsed body. `name` is the procedure, unless the body names it, as JSON-RPC's does.

        No more than its start is read before the caller is known to hold the procedure's scope.
        """
        try:
            return await self._read_json(request, state, name)
        except TimeoutError:
            message = f"A megabyte of the body took over {self._settings.read_timeout_seconds} s to arrive."
            raise ApiError("INVALID_REQUEST", f"{message} Send it again.") from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError, asyncio.IncompleteReadError):
            raise ApiError("INVALID_REQUEST", "The body is cut short. Send it again.") from None

    async def _read_json(self, request: web.BaseRequest, state: RequestState, name: str | None) -> Any:
        size, body = request.content_length or 0, bytearray()
        if not state.credentials.are_given or "Content-Encoding" in request.headers:
            raise self._too_large()
        if name is None:
            body += await self._start(request, min(size, _ENVELOPE_BYTES))
        procedure = self._procedure(state, name, body)
        await self._pipeline.admission.recheck(state, procedure)
        if size > _MOST_BYTES:
            raise ApiError("BODY_TOO_LARGE", FILE_TOO_LARGE)
        async with patience("large requests"):
            await state.share.parsed_bytes.take(size)
        state.parsed_bytes = size
        body = body or bytearray(await self._start(request, min(size, _ENVELOPE_BYTES)))
        await self._read_rest(request, state, body, size)
        await state.share.take_turn()
        try:
            parsed = orjson.loads(body)
        except orjson.JSONDecodeError:
            raise ApiError("PARSE_ERROR") from None
        if name is None and not (isinstance(parsed, dict) and parsed.get("method") == procedure.name):
            raise self._too_large()
        return parsed

    def _procedure(self, state: RequestState, name: str | None, start: bytearray) -> Procedure:
        if name is None and (named := _METHOD.search(start)):
            name = named[1].decode()
        procedure = self._pipeline.find(state, name or "")
        if not (procedure and procedure.takes_file) or procedure.public:
            raise self._too_large()
        return procedure

    async def _start(self, request: web.BaseRequest, size: int) -> bytes:
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(CONTINUE)
        async with asyncio.timeout(self._settings.read_timeout_seconds):
            return await request.content.readexactly(size)

    async def _read_rest(
        self, request: web.BaseRequest, state: RequestState, body: bytearray, size: int
    ) -> None:
        """Refuse a body that is more than base64 in a small envelope: other JSON is far slower to parse."""
        envelope = body.translate(None, _BASE64)
        while len(body) < size:
            async with asyncio.timeout(self._settings.read_timeout_seconds):
                stretch = await request.content.readexactly(min(size - len(body), _STRETCH_BYTES))
            await state.share.take_turn()
            body += stretch
            envelope += stretch.translate(None, _BASE64)
            if len(envelope) > _ENVELOPE_BYTES:
                raise self._too_large()
        if envelope.count(b"[") + envelope.count(b"{") > self._settings.max_json_depth:
            raise self._too_large()

    def _too_large(self) -> ApiError:
        limit = self._settings.max_body_bytes
        return ApiError("BODY_TOO_LARGE", f"The body is over {limit} bytes. Send less at a time.")
