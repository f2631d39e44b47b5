"""A client of an OpenAI-compatible chat-completions endpoint.

A stream asks for counts with `stream_options`. After HTTP 400 or 422, it asks once more without that. If the
rejection named the option and the second try worked, the process stops sending it.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterable, AsyncIterator
from typing import TypedDict

import aiohttp
from aiohttp.http_exceptions import HttpProcessingError
from yarl import URL

from schemas.errors import ApiError
from server.services.chat.endings import Unusable, ending_of_rejection, retry_after
from server.services.chat.replies import OnText, Reply
from server.settings import Settings

log = logging.getLogger(__name__)

# A stream spends some hundred bytes on each token.
MAX_RESPONSE_BYTES = 16 * 1024 * 1024
COUNTS_SECONDS = 2.0
"""How long a stream that has failed may take to send its token counts."""

_PATH = "/chat/completions"
_REJECTION_BYTES = 64 * 1024
_BAD_REQUEST = (400, 422)


class PromptMessage(TypedDict):
    role: str
    content: str


class _Rejected(Unusable):
    """The provider did not like the request, and no cause that we know is named."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"answered with HTTP {status}")
        self.blames_stream_options = b"stream_options" in body or b"include_usage" in body


class Model:
    def __init__(self, settings: Settings, http: aiohttp.ClientSession) -> None:
        base = URL(settings.llm_url or "")
        self._url = base.with_path(base.path.rstrip("/").removesuffix(_PATH) + _PATH, keep_query=True)
        self._headers = {"Authorization": f"Bearer {settings.llm_api_key}"} if settings.llm_api_key else {}
        self._name = settings.llm_model
        self._seconds = settings.llm_timeout_seconds
        self._http = http
        self._thinks_first = settings.llm_thinks_first
        self._takes_stream_options = True

    def new_reply(self, on_text: OnText) -> Reply:
        """With `on_text`, the answer is streamed, and passed on piece by piece."""
        return Reply(on_text, thinks_first=self._thinks_first)

    async def complete(self, prompt: list[PromptMessage], reply: Reply, request_id: str) -> str:
        """Fill `reply`, and return the whole answer or raise MODEL_FAILED."""
        try:
            await self._receive(prompt, reply)
            answer = reply.finish()
        except Unusable as fault:
            log.warning("the model %s", str(fault), extra={"request_id": request_id})
            wait = {"retryAfterSeconds": fault.retry_after} if fault.retry_after else {}
            raise ApiError("MODEL_FAILED", f"The language model {fault}. {fault.advice}", **wait) from None
        if reply.retracted:
            log.warning(
                "the model's thoughts were streamed, as they had no opening tag: set --llm-thinks-first",
                extra={"request_id": request_id},
            )
        return answer

    async def _receive(self, prompt: list[PromptMessage], reply: Reply) -> None:
        try:
            async with asyncio.timeout(self._seconds) as deadline:
                await self._ask(prompt, reply, deadline)
                return
        except TimeoutError:
            fault = f"took over {self._seconds} s"
        except aiohttp.ClientConnectorError:
            fault = "could not be reached"
        except (aiohttp.ClientError, HttpProcessingError, OSError):
            fault = "broke off its reply"
        if not reply.is_settled:
            raise Unusable(fault)

    async def _ask(self, prompt: list[PromptMessage], reply: Reply, deadline: asyncio.Timeout) -> None:
        """Some providers count a stream's tokens only if asked to, and others refuse to be asked."""
        body = {"model": self._name, "messages": prompt, "stream": reply.is_streamed}
        is_blamed = False
        if reply.is_streamed and self._takes_stream_options:
            try:
                await self._post(body | {"stream_options": {"include_usage": True}}, reply, deadline)
                return
            except _Rejected as rejection:
                is_blamed = rejection.blames_stream_options
        await self._post(body, reply, deadline)
        # Only now, or a tenant whose message is quoted in a rejection could turn off everyone's counts.
        if is_blamed:
            self._takes_stream_options = False

    async def _post(self, body: object, reply: Reply, deadline: asyncio.Timeout) -> None:
        def hurry() -> None:
            soon = asyncio.get_running_loop().time() + COUNTS_SECONDS
            if not deadline.expired() and soon < (deadline.when() or math.inf):
                deadline.reschedule(soon)

        async with self._http.post(
            self._url, json=body, headers=self._headers, allow_redirects=False
        ) as response:
            if response.status != 200:
                raise await _failure_of(response)
            chunks = _bounded(response.content.iter_any())
            if response.content_type == "text/event-stream":
                await reply.read_stream(chunks, on_failure=hurry)
            else:
                await reply.read_whole(chunks)


async def _failure_of(response: aiohttp.ClientResponse) -> Unusable:
    if response.status not in _BAD_REQUEST:
        return Unusable(f"answered with HTTP {response.status}", retry_after=retry_after(response.headers))
    try:
        body = await response.content.readexactly(_REJECTION_BYTES)
    except asyncio.IncompleteReadError as shorter:
        body = shorter.partial
    ending = ending_of_rejection(body)
    return ending.failure() if ending else _Rejected(response.status, body)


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
