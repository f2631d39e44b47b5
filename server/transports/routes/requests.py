"""The request that a route's handler gets: aiohttp's, with its body read and without the session's cookie."""

import asyncio
import traceback
from typing import Any

from aiohttp import EMPTY_PAYLOAD, StreamReader, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.base_protocol import BaseProtocol
from multidict import CIMultiDict, CIMultiDictProxy, MultiDict, MultiDictProxy
from yarl import URL

from schemas.errors import ApiError, Issue
from server.auth.browser import mentions_session

# The functions with which aiohttp parses a body.
_PARSERS = (
    "BaseRequest.text",
    "BaseRequest.json",
    "BaseRequest.post",
    "BaseRequest.multipart",
    "MultipartReader.",
    "BodyPartReader.",
)


class _MissingField(ApiError, KeyError):
    """A KeyError that gives the client a 400 if the handler does not catch it."""


class _Form(MultiDictProxy[Any]):
    def __getitem__(self, name: str) -> Any:
        if name not in self:
            issue = Issue(path=[name], message="Field required")
            raise _MissingField("INVALID_INPUT", f"The form has no field {name}. Add it.", issues=[issue])
        return super().__getitem__(name)


class RouteRequest(web.Request):
    """A request whose body is in memory, so that `read` can be followed by any way of parsing it."""

    @classmethod
    def of(
        cls,
        sent: web.BaseRequest,
        match: web.UrlMappingMatchInfo,
        body: bytes,
        writer: AbstractStreamWriter,
        *,
        max_bytes: int,
        origin: URL,
        address: str | None,
    ) -> "RouteRequest":
        """Copy the request that was `sent`. `origin` and `address` are those beyond any trusted proxy."""
        loop, content = asyncio.get_running_loop(), EMPTY_PAYLOAD
        if body:
            content = StreamReader(BaseProtocol(loop), len(body))
            content.feed_data(body)
            content.feed_eof()
        headers = _without_session(sent.headers)
        raw = tuple(
            (name.encode(), value.encode(errors="surrogateescape")) for name, value in headers.items()
        )
        message = sent._message._replace(headers=headers, raw_headers=raw)
        request = cls(
            message, content, sent.protocol, writer, sent.task, loop,
            client_max_size=max_bytes, scheme=origin.scheme, host=origin.raw_authority, remote=address,
        )  # fmt: skip
        request._match_info, request._read_bytes = match, body
        return request

    async def post(self) -> MultiDictProxy[Any]:
        return _Form(MultiDict(await super().post()))

    def close_files(self) -> None:
        """Close the temporary files of a form's uploads."""
        self._finish()


def _without_session(sent: CIMultiDictProxy[str]) -> CIMultiDictProxy[str]:
    headers = CIMultiDict(sent)
    pairs = (pair.strip() for line in headers.popall("Cookie", ()) for pair in line.split(";"))
    if others := [pair for pair in pairs if not mentions_session(pair)]:
        headers["Cookie"] = "; ".join(others)
    return CIMultiDictProxy(headers)


def blame_body(error: Exception) -> Exception:
    """Return a 400 in place of an error that aiohttp raised while it parsed the body, or else `error`.

    Those errors are of many ordinary types, which handlers catch, so only the traceback tells them apart.
    """
    functions = (frame.f_code.co_qualname for frame, _ in traceback.walk_tb(error.__traceback__))
    if not isinstance(error, OSError) and any(name.startswith(_PARSERS) for name in functions):
        return ApiError("PARSE_ERROR", "The body cannot be parsed. Check it, and its Content-Type.")
    return error
