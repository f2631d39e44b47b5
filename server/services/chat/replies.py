"""Reads a chat completion, whole or streamed, in the shapes that providers give it.

`completionTokens` includes anything by which the provider's total exceeds its two counts. A count that is
missing, or is not a whole number from 0 to 100 million, becomes null, and the answer is kept. A stream that
stops with neither a reason nor `[DONE]` fails, and so does a model that runs out of tokens before its answer
has begun.
"""

from collections.abc import AsyncIterable, AsyncIterator, Callable
from typing import Any

import orjson

from schemas.chat import TokenUsage
from server.services.chat.endings import Ending, Unusable, ending_of
from server.services.chat.thoughts import ThoughtFilter

MAX_ANSWER_CHARACTERS = 100_000

OnText = Callable[[str], None] | None

# Far past any model's context. A larger count is a fault, and must not reach a bill.
_MOST_TOKENS = 100_000_000
_GARBAGE = "sent something that is not a chat completion"


class Reply:
    """What a model has sent so far. Its `usage` stands even if the answer fails or is cancelled."""

    def __init__(self, on_text: OnText = None, *, thinks_first: bool = False) -> None:
        self.is_streamed = on_text is not None
        self.usage: TokenUsage | None = None
        self.ending: Ending | None = None
        self._on_text = on_text
        self._thoughts = ThoughtFilter(thinks_first=thinks_first)
        self._length = 0
        self._has_refused = False
        self._wrote_past_ending = False

    @property
    def truncated(self) -> bool:
        return self.ending is Ending.TRUNCATED

    @property
    def has_failed(self) -> bool:
        return bool(self.ending and self.ending.fails)

    @property
    def is_settled(self) -> bool:
        """Whether the outcome is known, and only the counts can still be lost."""
        return self.has_failed or (self.ending is not None and not self._wrote_past_ending)

    @property
    def retracted(self) -> int:
        """How many characters were streamed before the answer, and are no part of it."""
        return self._thoughts.retracted if self.is_streamed else 0

    async def read_whole(self, chunks: AsyncIterable[bytes]) -> None:
        self._read(b"".join([chunk async for chunk in chunks]), "message")

    async def read_stream(self, chunks: AsyncIterable[bytes], on_failure: Callable[[], None]) -> None:
        """Read on after a failure, since the counts come last. `on_failure` is told, to bound that wait."""
        async for line in _lines(chunks):
            field, _, data = line.partition(b":")
            data = data.strip()
            if field == b"error" or (field, data) == (b"event", b"error"):
                self._end(Ending.ERROR)
            elif (field, data) == (b"data", b"[DONE]"):
                return
            elif field == b"data" and data:
                try:
                    self._read(data, "delta")
                except _Garbage:
                    if not self.is_settled:
                        raise
            if self.has_failed:
                on_failure()
        if self.ending is None:
            raise Unusable("stopped in the middle of its answer")

    def finish(self) -> str:
        """Return the answer, or raise Unusable."""
        if self._has_refused:
            raise Ending.REFUSED.failure()
        if self.ending and self.ending.fails:
            raise self.ending.failure()
        self._pass_on(self._thoughts.finish(truncated=self.truncated))
        answer = self._thoughts.answer
        if answer.strip():
            return answer
        raise Unusable(
            "ran out of tokens before it began its answer" if self.truncated else "gave an empty answer"
        )

    def _read(self, raw: bytes, part: str) -> None:
        try:
            body: Any = orjson.loads(raw)
            groq = body.get("x_groq") or {}
            self._count(body.get("usage"))
            self._count(groq.get("usage"))
            if body.get("error") or groq.get("error") or "error" in (body.get("object"), body.get("type")):
                self._end(Ending.ERROR)
                return
            # A chunk may hold only counts, or a filter's verdict on the prompt.
            choice = (body.get("choices") or [{}])[0] if part == "delta" else body["choices"][0]
            self._count(choice.get("usage"))
            message = choice.get(part) or {}
            text, has_refusal = _text_of(message.get("content"))
        except (ValueError, LookupError, TypeError, AttributeError):
            raise _Garbage(_GARBAGE) from None
        self._has_refused |= has_refusal or bool(message.get("refusal"))
        self._wrote_past_ending |= bool(text and self.ending)
        if choice.get("error"):
            self._end(Ending.ERROR)
        if reason := choice.get("finish_reason"):
            self._end(ending_of(reason))
            # OpenRouter gives the provider's own word too, and may have called a bad ending `stop`.
            self._end(ending_of(choice.get("native_finish_reason")))
        if not (self.has_failed or self._has_refused):
            self._pass_on(self._thoughts.feed(text))

    def _end(self, ending: Ending) -> None:
        """Record an ending. A later one replaces an earlier one only if it is worse."""
        if self.ending is None or (not self.has_failed and ending is not Ending.WHOLE):
            self.ending = ending

    def _pass_on(self, piece: str) -> None:
        self._length += len(piece)
        if self._length - self._thoughts.retracted > MAX_ANSWER_CHARACTERS:
            raise Unusable(f"wrote over {MAX_ANSWER_CHARACTERS} characters")
        if piece and self._on_text:
            self._on_text(piece)

    def _count(self, usage: object) -> None:
        """Keep the latest counts: where each chunk has some, they are running totals."""
        if not isinstance(usage, dict):
            return
        prompt = _tokens(usage.get("prompt_tokens", usage.get("input_tokens")))
        completion = _tokens(usage.get("completion_tokens", usage.get("output_tokens")))
        if prompt and (total := _tokens(usage.get("total_tokens"))) and total > prompt + (completion or 0):
            # Gemini has the tokens of its thoughts only in the total, and bills them as output.
            completion = total - prompt
        if not (prompt or completion):
            return
        if before := self.usage:
            prompt, completion = prompt or before.prompt_tokens, completion or before.completion_tokens
        self.usage = TokenUsage(prompt_tokens=prompt, completion_tokens=completion)


class _Garbage(Unusable):
    pass


def _tokens(count: object) -> int | None:
    if isinstance(count, bool) or not isinstance(count, int | float):
        return None
    return int(count) if 0 <= count <= _MOST_TOKENS and count == int(count) else None


def _text_of(content: Any) -> tuple[str, bool]:
    """The text of a string or a list of parts, and whether one is a refusal. Other parts are left out."""
    if content is None or isinstance(content, str):
        return content or "", False
    if not isinstance(content, list):
        raise TypeError
    parts = [{"text": part} if isinstance(part, str) else part for part in content]
    texts = [
        part["text"]
        for part in parts
        if part.get("type", "text") in ("text", "output_text") and not part.get("thought")
    ]
    return "".join(texts), any(part.get("type") == "refusal" for part in parts)


async def _lines(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    line = bytearray()
    async for chunk in chunks:
        first, *rest = chunk.replace(b"\r", b"\n").split(b"\n")
        line += first
        for start in rest:
            yield bytes(line)
            line = bytearray(start)
    yield bytes(line)
