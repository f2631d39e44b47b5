"""Turns what is wrong with an input into issues that a client can act on."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import orjson
from pydantic import AliasChoices, BaseModel, ValidationError

from schemas.errors import Issue
from schemas.redaction import excerpt

Path = tuple[str | int, ...]

# An answer must not be far larger, or slower, than the request that caused it.
MOST_ISSUES = 100
_MOST_FAULTS_READ = 20_000
_SURROGATE = re.compile("[\ud800-\udfff]")

UNKNOWN_FIELD = "This field is unknown. Remove it, or check its spelling"
_PLAINER = {"extra_forbidden": UNKNOWN_FIELD, "missing": "This field is required"}


def issue_at(path: Path, message: str) -> Issue:
    return Issue(path=[excerpt(step) if isinstance(step, str) else step for step in path], message=message)


def issues_of(error: ValidationError, prefix: Path = ()) -> list[Issue]:
    """Turn pydantic's errors into issues.

    Never repeats a value: it may be a secret.
    """
    # pydantic would put every fault into words before the first could be read.
    if (count := error.error_count()) > _MOST_FAULTS_READ:
        return [issue_at(prefix, f"This has {count} faults, too many to name. Check its shape against /docs")]
    return [
        issue_at(
            (*prefix, *fault["loc"]),
            _PLAINER.get(fault["type"]) or fault["msg"].removeprefix("Value error, "),
        )
        for fault in error.errors(include_url=False, include_input=False, include_context=False)[:MOST_ISSUES]
    ]


def sent_name(model: type[BaseModel], name: str) -> str:
    """The name under which a client sends a field."""
    alias = model.model_fields[name].validation_alias
    if model.model_config.get("validate_by_alias") is False or alias is None:
        return name
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
    paths = ([each] if isinstance(each, str) else each.path for each in choices)
    return next((str(path[0]) for path in paths if len(path) == 1), name)


def shown_path(path: Path, names: Collection[str]) -> str:
    """A path for the log. A step that is not in `names` may be a key that a user chose, so it is hidden."""
    return ".".join(str(step) if step in names else "*" for step in path) or "(the whole)"


def faults_of(error: ValidationError, names: Collection[str]) -> str:
    """Where and how a value failed, for the log. pydantic's own messages can quote the value."""
    faults = error.errors(include_url=False, include_input=False, include_context=False)[:MOST_ISSUES]
    return ", ".join(dict.fromkeys(f"{shown_path(each['loc'], names)} ({each['type']})" for each in faults))


def with_whole_numbers(text: bytes) -> bytes:
    """Write each `30.0` in orjson's text as `30`. To JSON Schema, but not to pydantic, both are integers.

    From 2**53 on, a number with a fraction or an exponent may have been rounded, so it stays as it is.
    """

    def read(spelling: str) -> float:
        number = float(spelling)
        return int(number) if number.is_integer() and abs(number) < 2**53 else number

    return orjson.dumps(json.loads(text, parse_float=read)) if b".0" in text else text


def has_lone_surrogate(text: str) -> bool:
    return not text.isascii() and _SURROGATE.search(text) is not None


def unstorable_values(value: Any, path: Path = ()) -> list[Issue]:
    """Finds what JSON can carry but a database, or another client, cannot."""
    return [issue_at((*path, *steps), message) for steps, message in islice(_unstorable(value), MOST_ISSUES)]


def _unstorable(value: Any) -> Iterator[tuple[Path, str]]:
    """Yield each fault with its path. Paths are made for faults alone, since the input may be large."""
    if not isinstance(value, dict | list):
        if message := _fault(value):
            yield (), message
        return
    for step, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(step, str) and (message := _fault(step)):
            yield (step,), message
        if isinstance(item, (dict, list)):
            if item:
                yield from (((step, *steps), fault) for steps, fault in _unstorable(item))
        elif item and (message := _fault(item)):
            yield (step,), message


def _fault(value: Any) -> str | None:
    if isinstance(value, str):
        if "\0" in value:
            return "Text may not hold a NUL character (\\u0000)"
        if has_lone_surrogate(value):
            return "Text may not hold a lone surrogate (half of a UTF-16 pair)"
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        return "This integer does not fit in 64 bits"
    return None
