"""Turns whatever code hands to `logging` into values that JSON can carry, with no key in them.

A value that JSON lacks is written as text. A field of `extra` that has the name of one of the line's own, or
of a LogRecord's, is written as `extra.NAME`.
"""

import contextlib
import functools
import logging
import math
import traceback
from collections.abc import Mapping
from datetime import date, time
from typing import Any

from schemas.redaction import redact

# Libraries whose exceptions quote the values that they were given.
_QUOTING_LIBRARIES = ("pydantic", "pymongo", "bson", "aiohttp", "redis", "argon2")
_NOT_EXTRA = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_MOST_VALUES = 1000
_DEEPEST = 8
_CUT = "…"


@functools.cache
def allow_any_extra_name() -> None:
    """Rename a field of `extra` that a record has already, such as `name`. Python would fail the caller."""
    make_record = logging.Logger.makeRecord

    def renaming(self: logging.Logger, *args: Any, **kwargs: Any) -> logging.LogRecord:
        # `Logger` passes all by position, and `extra` ninth.
        if len(args) > 8 and isinstance(extra := args[8], Mapping):
            renamed = {f"extra.{name}" if name in _NOT_EXTRA else name: extra[name] for name in extra}
            args = (*args[:8], renamed, *args[9:])
        return make_record(self, *args, **kwargs)

    logging.Logger.makeRecord = renaming  # type: ignore[method-assign]


def message_of(record: logging.LogRecord) -> str:
    try:
        return redact(record.getMessage())
    except Exception:
        return f"{_text(record.msg)} (its arguments could not be formatted)"


def describe_error(error: BaseException) -> dict[str, Any]:
    quotes_values = type(error).__module__.startswith(_QUOTING_LIBRARIES)
    frames = traceback.extract_tb(error.__traceback__)
    return {
        "type": type(error).__name__,
        "message": None if quotes_values else _text(error, 2000),
        "stack": [redact(f"{frame.filename}:{frame.lineno} in {frame.name}") for frame in frames],
    }


def extra_of(record: logging.LogRecord) -> dict[str, Any]:
    """The fields that were given as `extra`."""
    return {_text(name): _plain(value) for name, value in vars(record).items() if name not in _NOT_EXTRA}


def _plain(whole: object) -> Any:
    """Convert one field. It is cut at a depth and a size, which also ends one that contains itself."""
    room = _MOST_VALUES

    def convert(value: object, depth: int) -> Any:
        nonlocal room
        room -= 1
        if not isinstance(value, Mapping | list | tuple | set | frozenset):
            return _scalar(value)
        if depth == _DEEPEST:
            return _CUT
        converted = {}
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if room <= 0:
                converted[_CUT] = _CUT
                break
            converted[_text(name)] = convert(item, depth + 1)
        return converted if isinstance(value, Mapping) else list(converted.values())

    with contextlib.suppress(Exception):
        return convert(whole, 0)
    return _unprintable(whole)


def _scalar(value: object) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, BaseException):
        return describe_error(value)
    return _text(value.isoformat() if isinstance(value, date | time) else value)


def _text(value: object, most: int = 10_000) -> str:
    try:
        text = str(value)
    except Exception:
        return _unprintable(value)
    return redact(text[:most]) + (_CUT if len(text) > most else "")


def _unprintable(value: object) -> str:
    return f"<unprintable {type(value).__name__}>"
