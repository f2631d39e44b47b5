"""One key's calls that are not yet written."""

from dataclasses import dataclass, field

HOUR = 3600


@dataclass(slots=True)
class Tally:
    key_id: str
    key_name: str
    organization_id: str
    environment: str
    # By the hour's start in Unix seconds, procedure, outcome, and whether the call was turned away.
    calls: dict[tuple[int, str, str, bool], int] = field(default_factory=dict)
    last_used_at: float = 0.0
    previous_last_used_at: float = 0.0
    last_refused_from: str | None = None

    @property
    def admitted(self) -> int:
        return sum(count for (*_, refused), count in self.calls.items() if not refused)
