"""What an import did to the file's keys, beyond copying them."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal

from schemas.redaction import excerpt

Kind = Literal[
    "leftOut", "disabled", "carried", "changed", "defaulted", "withheld", "unenforced", "dropped", "unseen"
]

_LABELS: dict[Kind, str] = {
    "leftOut": "Left out",
    "disabled": "Cannot be used",
    "carried": "Carried over",
    "changed": "Changed",
    "defaulted": "Defaulted",
    "withheld": "Withheld",
    "unenforced": "Not enforced",
    "dropped": "Dropped",
    "unseen": "Not in the file",
}
_LINES_SHOWN = 5
_LONG_RUN = re.compile(r"[\w+/=|-]{20,}")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")


@lru_cache(maxsize=1024)
def shown(text: str) -> str:
    """A heading or a permission as a message may repeat it. In a damaged file, it could be a secret."""
    return excerpt(_LONG_RUN.sub(lambda run: run[0] if _is_words(run[0]) else "[redacted]", text))


def _is_words(text: str) -> bool:
    """Tell `model_max_budget` and `rateLimitTimeWindow` from random letters, which change case more often."""
    lengths = [len(word) for word in _WORD.findall(text)]
    return not re.search(r"\d", text) and max(lengths, default=0) <= 15 and sum(lengths) >= 3.5 * len(lengths)


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


class Summary:
    """Notes, each with the lines that it is about. One with no lines is about the whole file."""

    def __init__(self, system: str | None) -> None:
        self.system = system
        self._lines: dict[tuple[Kind, str], list[int]] = {}

    def add(self, kind: Kind, message: str, line: int | None = None) -> None:
        lines = self._lines.setdefault((kind, message), [])
        if line is not None:
            lines.append(line)

    def as_json(self) -> dict[str, Any]:
        notes = [{"kind": kind, "message": message, "lines": lines} for kind, message, lines in self._notes()]
        return {"system": self.system, "notes": notes}

    def as_text(self, key_count: int) -> Iterator[str]:
        if self.system:
            yield f"Read as an export of {self.system}."
        for kind, message, lines in self._notes():
            if not lines:
                yield f"{_LABELS[kind]}: {message}"
            elif kind != "leftOut" and len(lines) == key_count:
                yield f"{_LABELS[kind]}, every key: {message}"
            else:
                how_many = count(len(lines), "row" if kind == "leftOut" else "key")
                yield f"{_LABELS[kind]}, {how_many} ({_first_lines(lines)}): {message}"

    def _notes(self) -> list[tuple[Kind, str, list[int]]]:
        notes = [(kind, message, lines) for (kind, message), lines in self._lines.items()]
        return sorted(notes, key=lambda note: list(_LABELS).index(note[0]))


def _first_lines(lines: list[int]) -> str:
    distinct = list(dict.fromkeys(lines))
    more = f" and {len(distinct) - _LINES_SHOWN:,} more" if len(distinct) > _LINES_SHOWN else ""
    return f"line{'s' if len(distinct) > 1 else ''} {', '.join(map(str, distinct[:_LINES_SHOWN]))}{more}"
