"""Whether a stored record meets a filter, judged here as MongoDB would judge it.

A watch asks this of each change. A query for each would multiply every write by the number of watchers.
"""

import operator
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from bson import Decimal128

from server.store.database import Document

TYPE_ORDER = ["null", "number", "string", "object", "array", "binData", "bool", "date"]
"""MongoDB's names for the types that records hold, in the order in which it sorts them."""

_TYPES: dict[type, str] = {
    bool: "bool",
    int: "number",
    float: "number",
    Decimal128: "number",
    str: "string",
    dict: "object",
    list: "array",
    bytes: "binData",
    datetime: "date",
}
_TESTS = {
    "$eq": operator.eq,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$gt": operator.gt,
    "$gte": operator.ge,
}
_OPPOSITES = {"$ne": "$eq", "$nin": "$in"}


class Condition(NamedTuple):
    path: str
    comparison: str
    value: Any


def type_of(value: Any) -> str:
    return next((name for kind, name in _TYPES.items() if isinstance(value, kind)), "null")


def is_nan(value: Any) -> bool:
    return type_of(value) == "number" and _number(value).is_nan()


def matches(document: Document, conditions: Sequence[Condition]) -> bool:
    return all(
        _holds(list(_candidates(document, path.split("."))), comparison, value)
        for path, comparison, value in conditions
    )


def _holds(candidates: list[Any], comparison: str, wanted: Any) -> bool:
    if comparison in _OPPOSITES:
        return not _holds(candidates, _OPPOSITES[comparison], wanted)
    if comparison == "$regex":
        return any(isinstance(each, str) and re.search(wanted, each) for each in candidates)
    if comparison == "$in":
        return any(_holds(candidates, "$eq", each) for each in wanted)
    # Values compare only within their type, and NaN only with itself.
    kind, key = (type_of(wanted), is_nan(wanted)), sort_key(wanted)
    return any(
        _TESTS[comparison](sort_key(each), key)
        for each in candidates
        if (type_of(each), is_nan(each)) == kind
    )


def _candidates(value: Any, steps: list[str]) -> Iterator[Any]:
    """The values at a path. A list stands for itself and for each item, and what is missing for None."""
    if not steps:
        yield from [value, *value] if isinstance(value, list) else [value]
    elif isinstance(value, list):
        for position, item in enumerate(value):
            if isinstance(item, dict):
                yield from _candidates(item, steps)
            if steps[0] == str(position):
                yield from _candidates(item, steps[1:]) if steps[1:] else [item]
    else:
        yield from _candidates(value.get(steps[0]) if isinstance(value, dict) else None, steps[1:])


def sort_key(value: Any) -> tuple[int, Any]:
    """Return a hashable value that Python compares as MongoDB compares `value`."""
    kind = type_of(value)
    match kind:
        case "null":
            value = 0
        case "number":
            value = () if is_nan(value) else (_number(value),)
        case "object":
            keys = ((name, sort_key(item)) for name, item in value.items())
            value = tuple((rank, name, key) for name, (rank, key) in keys)
        case "array":
            value = tuple(map(sort_key, value))
        case "binData":
            value = len(value), bytes(value)
    return TYPE_ORDER.index(kind), value


def in_one_order(value: Any, *, lists_too: bool = False) -> Any:
    """Sort the keys of objects, so that those which Python finds equal are equal for `sort_key` too."""
    if isinstance(value, dict):
        return {name: in_one_order(value[name], lists_too=lists_too) for name in sorted(value)}
    if isinstance(value, list):
        items = [in_one_order(item, lists_too=lists_too) for item in value]
        return sorted(items, key=sort_key) if lists_too else items
    return value


def _number(value: float | Decimal128) -> Decimal:
    return value.to_decimal() if isinstance(value, Decimal128) else Decimal(value)
