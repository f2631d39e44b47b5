"""A client of an OpenAI-compatible chat-completions endpoint."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterable, AsyncIterator, Callable
from typing import Any, TypedDict

import aiohttp
import orjson
from aiohttp.http_exceptions import HttpProcessingError
from yarl import URL

from schemas.errors import ApiError
from server.settings import Settings

log = logging.getLogger(__name__)

MAX_ANSWER_CHARACTERS = 100_000
# A stream spends some hundred bytes on each token.
MAX_RESPONSE_BYTES = 16 * 1024 * 1024

_PATH = "/chat/completions"
_GARBAGE = "sent something that is not a chat completion"


class PromptMessage(TypedDict):
    role: str
    content: str


class Unusable(Exception):
    """What the model did, in our own words. The provider's may quote its key."""


class Model:
    def __init__(self, settings: Settings, http: aiohttp.ClientSession) -> None:
        base = URL(settings.llm_url or "")
        self._url = base.with_path(base.path.rstrip("/").removesuffix(_PATH) + _PATH, keep_query=True)
        self._headers = {"Authorization": f"Bearer {settings.llm_api_key}"} if settings.llm_api_key else {}
        self._name = settings.llm_model
        self._seconds = settings.llm_timeout_seconds
        self._http = http

    async def complete(
        self, prompt: list[PromptMessage], on_text: Callable[[str], None] | None, request_id: str
    ) -> str:
        """The whole answer, or MODEL_FAILED. With `on_text`, it is passed on piece by piece too."""
        try:
            async with asyncio.timeout(self._seconds):
                return await self._ask(prompt, on_text)
        except TimeoutError:
            fault = f"took over {self._seconds} s"
        except aiohttp.ClientConnectorError:
            fault = "could not be reached"
        except (aiohttp.ClientError, HttpProcessingError, OSError):
            fault = "broke off its reply"
        except Unusable as error:
            fault = str(error)
        log.warning("the model %s", fault, extra={"request_id": request_id})
        raise ApiError(
            "MODEL_FAILED", f"The language model {fault}. Try again; if it lasts, tell the operator."
        )

    async def _ask(self, prompt: list[PromptMessage], on_text: Callable[[str], None] | None) -> str:
        body = {"model": self._name, "messages": prompt, "stream": on_text is not None}
        async with self._http.post(
            self._url, json=body, headers=self._headers, allow_redirects=False
        ) as response:
            if response.status != 200:
                raise Unusable(f"answered with HTTP {response.status}")
            read = read_stream if response.content_type == "text/event-stream" else read_whole
            answer = ""
            async for piece in read(_bounded(response.content.iter_any())):
                answer += piece
                if len(answer) > MAX_ANSWER_CHARACTERS:
                    raise Unusable(f"wrote over {MAX_ANSWER_CHARACTERS} characters")
                if piece and on_text:
                    on_text(piece)
        if not answer.strip():
            raise Unusable("gave an empty answer")
        return answer


@contextlib.asynccontextmanager
async def open_model(settings: Settings) -> AsyncIterator[Model | None]:
    if not settings.llm_url:
        yield None
        return
    async with aiohttp.ClientSession(
        # A kept connection may be closed just as it is reused, and a POST cannot be repeated.
        connector=aiohttp.TCPConnector(limit=0, force_close=True),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(),
    ) as http:
        yield Model(settings, http)


async def _bounded(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    size = 0
    async for chunk in chunks:
        size += len(chunk)
        if size > MAX_RESPONSE_BYTES:
            raise Unusable(f"sent over {MAX_RESPONSE_BYTES} bytes")
        yield chunk


async def read_whole(chunks: AsyncIterable[bytes]) -> AsyncIterator[str]:
    yield _read_choice(b"".join([chunk async for chunk in chunks]), "message")[0]


async def read_stream(chunks: AsyncIterable[bytes]) -> AsyncIterator[str]:
    finished = False
    async for line in _lines(chunks):
        field, _, data = line.partition(b":")
        data = data.strip()
        if field == b"error":
            raise Unusable("reported an error")
        if field == b"data" and data == b"[DONE]":
            return
        if field == b"data" and data:
            text, is_last = _read_choice(data, "delta")
            finished = finished or is_last
            yield text
    if not finished:
        raise Unusable("stopped in the middle of its answer")


async def _lines(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    line = bytearray()
    async for chunk in chunks:
        first, *rest = chunk.replace(b"\r", b"\n").split(b"\n")
        line += first
        for start in rest:
            yield bytes(line)
            line = bytearray(start)
    yield bytes(line)


def _read_choice(raw: bytes, part: str) -> tuple[str, bool]:
    """The text of a completion or of one chunk, and whether the model says that it has finished."""
    try:
        body: Any = orjson.loads(raw)
        if body.get("error"):
            raise Unusable("reported an error")
        # A chunk that only reports usage has no choice.
        choice = body["choices"][0] if body["choices"] else {}
        text, finish_reason = (choice.get(part) or {}).get("content"), choice.get("finish_reason")
    except (ValueError, LookupError, TypeError, AttributeError):
        raise Unusable(_GARBAGE) from None
    if not isinstance(text, str | None):
        raise Unusable(_GARBAGE)
    if finish_reason in ("error", "abort"):
        raise Unusable("reported an error")
    return text or "", bool(finish_reason)
