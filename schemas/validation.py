"""Turns what is wrong with an input into issues that a client can act on."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from pydantic import ValidationError

from schemas.errors import Issue
from schemas.redaction import excerpt

Path = tuple[str | int, ...]

# An answer must not be far larger, or slower, than the request that caused it.
MOST_ISSUES = 100

_PLAINER = {
    "extra_forbidden": "This field is unknown. Remove it, or check its spelling",
    "missing": "This field is required",
}


def _issue(path: Path, message: str) -> Issue:
    return Issue(path=[excerpt(step) if isinstance(step, str) else step for step in path], message=message)


def issues_of(error: ValidationError, prefix: Path = ()) -> list[Issue]:
    """Turn pydantic's errors into issues.

    Never repeats a value: it may be a secret.
    """
    return [
        _issue(
            (*prefix, *fault["loc"]),
            _PLAINER.get(fault["type"]) or fault["msg"].removeprefix("Value error, "),
        )
        for fault in error.errors(include_url=False, include_input=False, include_context=False)[:MOST_ISSUES]
    ]


def has_lone_surrogate(text: str) -> bool:
    return not text.isascii() and any("\ud800" <= character <= "\udfff" for character in text)


def unstorable_values(value: Any, path: Path = ()) -> list[Issue]:
    """Finds what JSON can carry but a database, or another client, cannot."""
    return list(islice(_unstorable(value, path), MOST_ISSUES))


def _unstorable(value: Any, path: Path) -> Iterator[Issue]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _unstorable(name, (*path, name))
            yield from _unstorable(item, (*path, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _unstorable(item, (*path, index))
    elif isinstance(value, str):
        if "\0" in value:
            yield _issue(path, "Text may not hold a NUL character (\\u0000)")
        elif has_lone_surrogate(value):
            yield _issue(path, "Text may not hold a lone surrogate (half of a UTF-16 pair)")
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        yield _issue(path, "This integer does not fit in 64 bits")
