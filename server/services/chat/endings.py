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
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]+)?")


class Unusable(Exception):
    """What the model did, in our own words. The provider's may quote its key."""

    def __init__(self, fault: str, advice: str = _TRY_AGAIN, *, retry_after: int | None = None) -> None:
        super().__init__(fault)
        self.advice = advice
        self.retry_after = retry_after


class Ending(Enum):
    """Each but the first two fails the answer, and holds the words for that."""

    WHOLE = ("finished",)
    TRUNCATED = ("ran out of tokens",)
    FILTERED = ("was stopped by its provider's content filter", _REWORD)
    REFUSED = ("refused to answer", _REWORD)
    PROMPT_TOO_LONG = ("found the prompt too long", "Shorten the message, or start a new session.")
    TOOL_CALL = ("tried to call a tool, and has none",)
    ERROR = ("reported an error",)
    UNKNOWN = ("stopped for an unknown reason",)

    @property
    def fails(self) -> bool:
        return self not in (Ending.WHOLE, Ending.TRUNCATED)

    def failure(self) -> Unusable:
        return Unusable(*self.value)


# Gateways pass on the words of the provider behind them, so OpenAI's own are not enough.
_FINISH_REASONS = {
    Ending.WHOLE: "stop stop_sequence end_turn end eos eos_token complete completed finished normal",
    Ending.TRUNCATED: "length model_length max_length max_tokens max_output_tokens token_limit "
    "model_context_window_exceeded",
    Ending.FILTERED: "content_filter content_filtered safety recitation blocklist prohibited_content spii "
    "sensitive guardrail_intervened",
    Ending.REFUSED: "refusal",
    Ending.TOOL_CALL: "tool_calls tool_call tool_use function_call malformed_function_call",
    Ending.ERROR: "error abort aborted cancelled canceled timeout network_error insufficient_system_resource",
}
_ENDINGS = {reason: ending for ending, reasons in _FINISH_REASONS.items() for reason in reasons.split()}
_ERROR_CODES = {
    b'"content_filter"': Ending.FILTERED,
    b'"context_length_exceeded"': Ending.PROMPT_TOO_LONG,
    b'"exceed_context_size_error"': Ending.PROMPT_TOO_LONG,
    b"maximum context length": Ending.PROMPT_TOO_LONG,
}


def ending_of(finish_reason: object) -> Ending:
    """A reason may have a detail after a colon, as in `content_filter: RECITATION`."""
    name = str(finish_reason).partition(":")[0].strip().lower().replace("-", "_")
    return _ENDINGS.get(name, Ending.UNKNOWN)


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
