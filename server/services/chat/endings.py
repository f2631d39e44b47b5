"""The ways in which a model's reply can end, and what each means for the answer."""

import contextlib
import math
import re
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from enum import Enum

_TRY_AGAIN = "Try again; if it lasts, tell the operator."
_REWORD = "Put the message another way."
_LONGEST_WAIT_SECONDS = 86_400
_LONGEST_REASON = 100
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]+)?")


class Unusable(Exception):
    """What the model did, in our own words. The provider's may quote its key."""

    def __init__(self, fault: str, advice: str = _TRY_AGAIN, *, retry_after: int | None = None) -> None:
        super().__init__(fault)
        self.advice = advice
        self.retry_after = retry_after


class Ending(Enum):
    """How a reply ended.

    All but the first two fail the answer, and their values are the messages for that.
    """

    WHOLE = ("finished",)
    TRUNCATED = ("ran out of tokens",)
    FILTERED = ("was stopped by its provider's content filter", _REWORD)
    REFUSED = ("refused to answer", _REWORD)
    PROMPT_TOO_LONG = ("found the prompt too long", "Shorten the message, or start a new session.")
    TOOL_CALL = ("tried to call a tool, and has none",)
    ERROR = ("reported an error",)

    @property
    def fails(self) -> bool:
        return self not in (Ending.WHOLE, Ending.TRUNCATED)

    def failure(self) -> Unusable:
        return Unusable(*self.value)


# Providers have many words for each ending, so a reason is known by its parts. The first match counts.
_FINISH_REASONS = {
    Ending.FILTERED: re.compile("filter|safety|recitation|block|prohibit|spii|sensitive|guardrail|moderat"),
    Ending.REFUSED: re.compile("refus"),
    Ending.TOOL_CALL: re.compile("tool|function"),
    Ending.ERROR: re.compile(
        "error|abort|cancel|fail|interrupt|timed?_?out|insufficient|overload|incomplete|repetition|other"
    ),
    Ending.TRUNCATED: re.compile("length|max_?[a-z_]*token|token_?limit|context|truncat"),
}
_ERROR_CODES = {
    b'"content_filter"': Ending.FILTERED,
    b'"context_length_exceeded"': Ending.PROMPT_TOO_LONG,
    b'"exceed_context_size_error"': Ending.PROMPT_TOO_LONG,
    b"maximum context length": Ending.PROMPT_TOO_LONG,
}


def ending_of(finish_reason: object) -> Ending:
    """Return the ending for a provider's word. An unknown word counts as `stop`, so that its answers work."""
    name = str(finish_reason)[:_LONGEST_REASON].lower().replace("-", "_")
    return next((ending for ending, parts in _FINISH_REASONS.items() if parts.search(name)), Ending.WHOLE)


def ending_of_rejection(body: bytes) -> Ending | None:
    """What the body of an HTTP 400 blames, if that is something that the caller can change."""
    return next((ending for code, ending in _ERROR_CODES.items() if code in body), None)


def retry_after(headers: Mapping[str, str]) -> int | None:
    """The whole seconds that a provider asks us to wait, from 1 to a day."""
    milliseconds, wait = headers.get("retry-after-ms", "").strip(), headers.get("Retry-After", "").strip()
    seconds = None
    if _NUMBER.fullmatch(milliseconds):
        seconds = float(milliseconds) / 1000
    elif _NUMBER.fullmatch(wait):
        seconds = float(wait)
    else:
        with contextlib.suppress(ValueError, OverflowError):
            moment = parsedate_to_datetime(wait)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    return None if seconds is None else min(max(1, math.ceil(seconds)), _LONGEST_WAIT_SECONDS)
