"""The one kind of body that may exceed --max-body-bytes: a single call that carries a file in base64."""

import asyncio
import contextlib
import re
import string
from typing import Any

import orjson
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from schemas.errors import ApiError
from schemas.file_limit import FILE_TOO_LARGE, MAX_FILE_BYTES
from server.fairness.slots import queue_timeout
from server.rpc.pipeline import Pipeline
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.settings import Settings
from server.transports.bodies import CONTINUE

_ENVELOPE_BYTES = 4096
_MOST_BYTES = MAX_FILE_BYTES * 4 // 3 + _ENVELOPE_BYTES
# How long the refusal of an oversized body may wait for its start, which could name a file's procedure.
_NAMING_SECONDS = 2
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
        procedure = self._procedure(state, name or await self._read_method(request, body, size))
        await self._pipeline.admission.recheck(state, procedure)
        if size > _MOST_BYTES:
            raise ApiError("BODY_TOO_LARGE", FILE_TOO_LARGE)
        async with queue_timeout("large requests"):
            await state.slots.parsed_bytes.take(size)
        state.parsed_bytes = size
        if not body and _awaits_continue(request):
            await request.writer.write(CONTINUE)
        await self._read_rest(request, state, body, size)
        await state.slots.yield_to_others()
        try:
            parsed = orjson.loads(body)
        except orjson.JSONDecodeError:
            raise ApiError("PARSE_ERROR") from None
        if name is None and not (isinstance(parsed, dict) and parsed.get("method") == procedure.name):
            raise self._too_large()
        return parsed

    def _procedure(self, state: RequestState, name: str) -> Procedure:
        procedure = self._pipeline.find(state, name)
        if not (procedure and procedure.takes_file) or procedure.public:
            raise self._too_large()
        return procedure

    async def _read_method(self, request: web.BaseRequest, body: bytearray, size: int) -> str:
        """Read into `body` until it names its procedure. Refuse one that does not do so soon."""
        if _awaits_continue(request):
            if size > _MOST_BYTES:
                raise self._too_large()
            await request.writer.write(CONTINUE)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_NAMING_SECONDS):
                while part := await request.content.read(_ENVELOPE_BYTES - len(body)):
                    body += part
                    if named := _METHOD.search(body):
                        return named[1].decode()
        raise self._too_large()

    async def _read_rest(
        self, request: web.BaseRequest, state: RequestState, body: bytearray, size: int
    ) -> None:
        """Refuse a body that is more than base64 in a small envelope: other JSON is far slower to parse."""
        envelope = body.translate(None, _BASE64)
        while len(body) < size:
            async with asyncio.timeout(self._settings.read_timeout_seconds):
                stretch = await request.content.readexactly(min(size - len(body), _STRETCH_BYTES))
            await state.slots.yield_to_others()
            body += stretch
            envelope += stretch.translate(None, _BASE64)
            if len(envelope) > _ENVELOPE_BYTES:
                raise self._too_large()
        if envelope.count(b"[") + envelope.count(b"{") > self._settings.max_json_depth:
            raise self._too_large()

    def _too_large(self) -> ApiError:
        limit = self._settings.max_body_bytes
        return ApiError("BODY_TOO_LARGE", f"The body is over {limit} bytes. Send less at a time.")


def _awaits_continue(request: web.BaseRequest) -> bool:
    return request.headers.get("Expect", "").lower() == "100-continue"
