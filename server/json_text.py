"""JSON from clients, and to them."""

import json
import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

import orjson
from pydantic_core import to_jsonable_python

from schemas.base import format_time
from schemas.errors import ApiError

_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_TOO_LONG_FOR_64_BITS = b"0" * 19
_DUMP_OPTIONS = orjson.OPT_PASSTHROUGH_DATETIME | orjson.OPT_NON_STR_KEYS


class TooDeep(ApiError):
    def __init__(self, max_depth: int, value: Any = None) -> None:
        super().__init__("INVALID_REQUEST", f"The JSON nests deeper than {max_depth} levels. Flatten it.")
        self.value = value
        """The value, if the text could be parsed at all."""


class Spliced:
    """A list that is encoded already, as placeholders for its text and for its part of superjson's table."""

    def __init__(self, text: orjson.Fragment, table: dict[str, orjson.Fragment]) -> None:
        self.text = text
        self.table = table


def dumps(value: Any) -> bytes:
    return orjson.dumps(value, default=_plain, option=_DUMP_OPTIONS)


def dumps_with(value: Any, write_time: Callable[[datetime], str]) -> bytes:
    """`dumps`, with another way to write times."""
    return orjson.dumps(value, default=partial(_plain, write_time=write_time), option=_DUMP_OPTIONS)


def _plain(value: Any, write_time: Callable[[datetime], str] = format_time) -> Any:
    if isinstance(value, datetime):
        return write_time(value)
    return value.text if isinstance(value, Spliced) else to_jsonable_python(value)


def loads(raw: bytes, max_depth: int) -> Any:
    try:
        # orjson would silently round a huge integer.
        value = (
            _loads_slowly(raw) if _TOO_LONG_FOR_64_BITS in raw.translate(_DIGITS_AS_ZEROS) else _loads(raw)
        )
    except RecursionError:
        raise TooDeep(max_depth) from None
    might_be_deep = len(raw) > 2 * max_depth and raw.count(b"[") + raw.count(b"{") > max_depth
    if might_be_deep and _is_deeper(value, max_depth):
        raise TooDeep(max_depth, value)
    return value


def _loads(raw: bytes) -> Any:
    try:
        return orjson.loads(raw)
    except orjson.JSONDecodeError:
        return _loads_slowly(raw)


def _loads_slowly(raw: bytes) -> Any:
    """Reads byte-order marks and UTF-16, and lets odd values through to be refused by field and cause."""
    try:
        return json.loads(raw, parse_constant=_finite, parse_float=_finite, parse_int=_integer)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
    except UnicodeDecodeError as error:
        cause = f"byte {error.start} is not {error.encoding.upper()}; send UTF-8"
    raise ApiError("PARSE_ERROR", f"The request is not valid JSON: {cause}. Fix it and send it again.")


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ApiError("PARSE_ERROR", "The request holds NaN or an infinite number. Send a finite one.")
    return number


def _integer(text: str) -> int:
    # Any value past 64 bits is refused later, so its exact digits do not matter.
    return int(text[:30])


def _is_deeper(value: Any, max_depth: int) -> bool:
    level = [value]
    for _ in range(max_depth):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
        ]
    return any(isinstance(item, dict | list) for item in level)
