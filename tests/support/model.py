"""A loopback server that speaks the chat-completions format, and misbehaves on request."""

import asyncio
import json

from aiohttp import web

PROVIDER_KEY = "sk-provider-0123456789"
PIECES = ["It takes ", "five days ", "😀\n\ndata: été."]
ANSWER = "".join(PIECES)
DONE = b"data: [DONE]\n\n"
USAGE = {"prompt_tokens": 120, "completion_tokens": 7, "total_tokens": 127}
TOKENS = {"promptTokens": 120, "completionTokens": 7}
"""USAGE, as an answer shows it."""


def event(**body):
    return f"data: {json.dumps(body, ensure_ascii=False)}\n\n".encode()


def chunk(content=None, finish_reason=None, **delta):
    delta |= {} if content is None else {"content": content}
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return event(id="chatcmpl-1", object="chat.completion.chunk", choices=[choice])


def completion(content, finish_reason="stop", usage=None, **message):
    message |= {"role": "assistant", "content": content}
    choice = {"index": 0, "message": message, "finish_reason": finish_reason}
    return web.json_response(
        {"id": "chatcmpl-1", "object": "chat.completion", "choices": [choice], "usage": usage}
    )


async def begin_events(request, *frames):
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    for frame in frames:
        await response.write(frame)
    return response


def replying(response):
    async def reply(request):
        return response()

    return reply


def streaming(*frames, cut=False):
    async def reply(request):
        response = await begin_events(request, *frames)
        if cut:
            request.transport.close()
        return response

    return reply


def saying(*pieces, finish_reason="stop", usage=USAGE, **fields):
    """A reply that is streamed or whole, as it is asked for. `fields` go beside the content."""

    async def reply(request):
        if (await request.json())["stream"]:
            ending = chunk(None, finish_reason), event(choices=[], usage=usage), DONE
            return await begin_events(request, chunk(**fields), *map(chunk, pieces), *ending)
        content = [part for piece in pieces for part in piece]
        is_text = all(isinstance(piece, str) for piece in pieces)
        return completion("".join(content) if is_text else content, finish_reason, usage, **fields)

    return reply


class FakeModel:
    def __init__(self):
        self.calls = []
        self.hung_up = 0
        self.reply = self.answer
        self._released = asyncio.Event()
        self._held_after = None

    def hold(self, after=0):
        """Go silent after so many pieces, until `release`."""
        self._held_after = after
        self._released.clear()

    def release(self):
        self._released.set()

    async def handle(self, request):
        assert request.headers["Authorization"] == f"Bearer {PROVIDER_KEY}"
        self.calls.append(await request.json())
        try:
            return await self.reply(request)
        except asyncio.CancelledError:
            # aiohttp's test server cancels a handler whose client has gone.
            self.hung_up += 1
            raise

    async def answer(self, request):
        asked = await request.json()
        if not asked["stream"]:
            if self._held_after is not None:
                await self._released.wait()
            return completion(ANSWER, usage=USAGE)
        response = await begin_events(request, b": a comment\n\n", chunk(""))
        for sent, piece in enumerate(PIECES):
            if sent == self._held_after:
                await self._released.wait()
            await response.write(chunk(piece))
        usage = USAGE if asked.get("stream_options") == {"include_usage": True} else {}
        await response.write_eof(chunk(None, "stop") + event(choices=[], usage=usage) + DONE)
        return response


async def open_fake_model(aiohttp_server):
    """Its `settings` are the options that point a server at it."""
    fake = FakeModel()
    app = web.Application()
    app.router.add_post("/v1/chat/completions", fake.handle)
    url = str((await aiohttp_server(app)).make_url("/v1"))
    fake.settings = {"llm_url": url, "llm_model": "tiny", "llm_api_key": PROVIDER_KEY}
    return fake
