"""One key's calls that are not yet written."""

from dataclasses import dataclass, field

from server.usage.failures import KEPT_FOR_EACH_REASON, Failure

HOUR = 3600
DAY = 24 * HOUR
# The outcomes of calls that did not fail. A client may end its own subscription.
SUCCESSES = ("OK", "CLIENT_LEFT")
# What a language model used. Only the rows of chat calls store these.
TOKEN_SUMS = ("prompt_tokens", "completion_tokens")

# The hour's start in Unix seconds, procedure, outcome, and whether the call was turned away.
Call = tuple[int, str, str, bool]


@dataclass(slots=True)
class Tally:
    key_id: str
    key_name: str
    organization_id: str
    environment: str
    calls: dict[Call, int] = field(default_factory=dict)
    last_used_at: float = 0.0
    previous_last_used_at: float = 0.0
    last_refused_from: str | None = None
    # Oldest first, by reason and whether the call was turned away.
    failures: dict[tuple[str, bool], list[Failure]] = field(default_factory=dict)
    tokens: dict[Call, tuple[int, int]] = field(default_factory=dict)

    @property
    def admitted(self) -> int:
        return sum(count for (*_, refused), count in self.calls.items() if not refused)

    def add_tokens(self, call: Call, prompt: int, completion: int) -> None:
        self.calls.setdefault(call, 0)
        before = self.tokens.get(call, (0, 0))
        self.tokens[call] = before[0] + prompt, before[1] + completion

    def keep_failure(self, reason: str, refused: bool, failure: Failure) -> None:
        latest = self.failures.setdefault((reason, refused), [])
        latest.append(failure)
        del latest[:-KEPT_FOR_EACH_REASON]
