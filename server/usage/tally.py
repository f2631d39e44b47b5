"""One key's calls that are not yet written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from server.usage.failures import KEPT_FOR_EACH_REASON, Failure

HOUR = 3600
DAY = 24 * HOUR
# The outcomes of calls that did not fail. A client may end its own subscription.
SUCCESSES = ("OK", "CLIENT_LEFT")
# What a language model used. Only the rows of chat calls store these.
TOKEN_SUMS = ("prompt_tokens", "completion_tokens")
# A row of usage leaves out those of these that are 0.
OPTIONAL_SUMS = ("units", *TOKEN_SUMS)
# The start of a tally's `key_id` for what sessions and jobs spend.
KEYLESS = "keyless/"

# The hour's start in Unix seconds, procedure, outcome, and whether the call was refused before it ran.
Call = tuple[int, str, str, bool]

_EMPTY: Mapping[Any, Any] = MappingProxyType({})


@lru_cache(maxsize=4096)
def _one_copy(call: Call) -> Call:
    return call


@dataclass(slots=True)
class Tally:
    """There is one for each key in use, so it makes a dictionary only when it needs one.

    Many keys make one kind of call, and never fail. A dictionary would treble such a tally's size.
    """

    key_id: str
    key_name: str
    organization_id: str
    environment: str
    other_calls: dict[Call, int] | None = None
    last_used_at: float = 0.0
    previous_last_used_at: float = 0.0
    ended_secret_sent_at: float = 0.0
    last_refused_from: str | None = None
    # Oldest first, by reason and whether the call was refused before it ran.
    failures: Mapping[tuple[str, bool], list[Failure]] = field(default_factory=lambda: _EMPTY)
    tokens: Mapping[Call, tuple[int, int]] = field(default_factory=lambda: _EMPTY)
    first_call: Call | None = None
    first_count: int = 0
    first_units: int = 0
    other_units: dict[Call, int] | None = None

    @property
    def calls(self) -> Mapping[Call, int]:
        return ({self.first_call: self.first_count} if self.first_call else {}) | (self.other_calls or {})

    @property
    def units(self) -> Mapping[Call, int]:
        return ({self.first_call: self.first_units} if self.first_call else {}) | (self.other_units or {})

    @property
    def admitted(self) -> int:
        return sum(count for (*_, refused), count in self.calls.items() if not refused)

    def add(self, call: Call, count: int, units: int = 0) -> None:
        self.first_call = self.first_call or _one_copy(call)
        if call == self.first_call:
            self.first_count += count
            self.first_units += units
            return
        calls = self.other_calls = self.other_calls or {}
        calls[call] = calls.get(call, 0) + count
        if units:
            spent = self.other_units = self.other_units or {}
            spent[call] = spent.get(call, 0) + units

    def add_tokens(self, call: Call, prompt: int, completion: int) -> None:
        self.add(call, 0)
        before = self.tokens.get(call, (0, 0))
        self.tokens = {**self.tokens, call: (before[0] + prompt, before[1] + completion)}

    def keep_failure(self, reason: str, refused: bool, failure: Failure) -> None:
        latest = [*self.failures.get((reason, refused), ()), failure]
        self.failures = {**self.failures, (reason, refused): latest[-KEPT_FOR_EACH_REASON:]}
