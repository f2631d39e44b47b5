"""The superjson transformer: JSON, with a table of the values that JSON has no type for."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import chain
from types import NoneType
from typing import Any

from schemas.errors import ApiError
from server.json_text import Spliced

# The client throws on a path through one of these, so a time or a big integer under one stays a string.
_FORBIDDEN_NAMES = frozenset({"__proto__", "constructor", "prototype"})
# JavaScript rounds an integer past this.
_LARGEST_NUMBER = 2**53 - 1
_AS_IN_JSON = frozenset({str, NoneType, bool, float})
_MANY = 8
_DATE, _BIGINT = ("Date",), ("bigint",)


def serialize(value: Any) -> dict[str, Any]:
    table: dict[str, Any] = {}
    if isinstance(value, dict):
        value = _with_digits(value) if _annotate(value.items(), "", table) else value
    elif isinstance(value, (list, tuple)):
        value = _with_digits(value) if _annotate_list(value, 0, "", table) else value
    elif isinstance(value, Spliced):
        table = value.table
    elif isinstance(value, datetime):
        return {"json": value, "meta": {"values": _DATE, "v": 1}}
    elif _is_big(value):
        return {"json": _with_digits(value), "meta": {"values": _BIGINT, "v": 1}}
    return {"json": value, "meta": {"values": table, "v": 1}} if table else {"json": value}


def serialize_part(
    part: Sequence[Any], start: int, prefix: str, field: str | None
) -> tuple[Sequence[Any], dict[str, Any]]:
    """A list's items from `start` on, and their table entries. The list is a result, or its `field`."""
    table: dict[str, Any] = {}
    if field is None:
        has_big = _annotate_list(part, start, prefix, table)
    elif field in _FORBIDDEN_NAMES:
        has_big = _annotate_list(part, start, "", {})
    else:
        has_big = _annotate_list(part, start, f"{prefix}{_escaped(field)}.", table)
    return _with_digits(part) if has_big else part, table


def _annotate(members: Iterable[tuple[Any, Any]], prefix: str, table: dict[str, Any]) -> bool:
    """Enter the times and the big integers in `table`, and return whether there is any big integer."""
    has_big = False
    for name, value in members:
        if type(value) in _AS_IN_JSON:
            continue
        if name in _FORBIDDEN_NAMES:
            has_big |= _annotate([(0, value)], "", {})
        elif isinstance(value, int):
            if abs(value) > _LARGEST_NUMBER:
                table[prefix + _escaped(name)], has_big = _BIGINT, True
        elif isinstance(value, datetime):
            table[prefix + _escaped(name)] = _DATE
        elif isinstance(value, dict):
            has_big |= _annotate(value.items(), f"{prefix}{_escaped(name)}.", table)
        elif isinstance(value, (list, tuple)):
            if not _AS_IN_JSON.issuperset(map(type, value)):
                has_big |= _annotate_list(value, 0, f"{prefix}{_escaped(name)}.", table)
        elif type(value) is Spliced:
            table.update(value.table)
    return has_big


def _annotate_list(items: Sequence[Any], start: int, prefix: str, table: dict[str, Any]) -> bool:
    """Do `_annotate`. Records with the same fields are checked by column, and most columns need no visit."""
    if len(items) < _MANY or set(map(type, items)) != {dict} or len(set(map(tuple, items))) > 1:
        return _annotate(enumerate(items, start), prefix, table)
    has_big = False
    for name, column in zip(items[0], zip(*map(dict.values, items), strict=True), strict=True):
        kinds = set(map(type, column))
        if _needs_no_entry(column, kinds):
            continue
        if kinds <= {datetime, NoneType} and name not in _FORBIDDEN_NAMES:
            step = _escaped(name)
            table.update({f"{prefix}{at}.{step}": _DATE for at, time in enumerate(column, start) if time})
        else:
            for at, value in enumerate(column, start):
                has_big |= _annotate([(name, value)], f"{prefix}{at}.", table)
    return has_big


def _needs_no_entry(column: Sequence[Any], kinds: set[type]) -> bool:
    if kinds == {int}:
        return bool(max(map(abs, column)) <= _LARGEST_NUMBER)
    if kinds == {list} or kinds == {dict}:
        inner = chain.from_iterable(column if list in kinds else map(dict.values, column))
        return _AS_IN_JSON.issuperset(map(type, inner))
    return kinds <= _AS_IN_JSON


def _is_big(value: Any) -> bool:
    return isinstance(value, int) and abs(value) > _LARGEST_NUMBER


def _with_digits(value: Any) -> Any:
    """A copy in which each big integer is text."""
    if isinstance(value, dict):
        return {name: _with_digits(item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [*map(_with_digits, value)]
    return str(int(value)) if _is_big(value) else value


@lru_cache(maxsize=1024, typed=True)
def _escaped(name: Any) -> str:
    return str(name).replace("\\", "\\\\").replace(".", "\\.")


def deserialize(payload: Any) -> Any:
    """The input as plain JSON; None if it is undefined. One with no `json` member is taken as it is."""
    if not isinstance(payload, dict) or "json" not in payload or payload.keys() - {"json", "meta"}:
        return payload
    root = [payload["json"]]
    try:
        meta = payload.get("meta") or {}
        if repeats := meta.get("referentialEqualities"):
            _require_written_out(root, repeats)
        _restore(root, 0, meta.get("values"))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ApiError(
            "INVALID_REQUEST", "The superjson `meta` does not fit its `json`. Send what superjson makes."
        ) from None
    return root[0]


def _require_written_out(root: list[Any], repeats: Any) -> None:
    """Refuse an object that superjson left out as a repeat, since the null in its place would clear a field.

    Filling repeats in would let a small request grow without bound.
    """
    # An array in place of the table says that the input contains itself.
    if isinstance(repeats, list) or any(_is_null(root, path) for paths in repeats.values() for path in paths):
        raise ApiError(
            "INVALID_REQUEST",
            "superjson's `dedupe` and circular input are not supported. Send each value in full.",
        )


def _is_null(root: list[Any], path: str) -> bool:
    try:
        holder, place = _locate(root, 0, path)
        return holder[place] is None
    except (LookupError, TypeError, ValueError):
        return False


def _restore(parent: Any, slot: Any, annotation: Any) -> None:
    """Apply one annotation of `meta` in place.

    Walks `json` along with `meta`, so the work is linear in their size: no key has been checked yet.
    """
    if isinstance(annotation, list):
        if len(annotation) > 1:
            _restore(parent, slot, annotation[1])
        _convert(parent, slot, annotation[0])
    elif annotation is not None:
        for path, branch in annotation.items():
            _restore(*_locate(parent, slot, path), branch)


def _locate(holder: Any, place: Any, path: str) -> tuple[Any, Any]:
    """Follow `path` from `holder[place]`, and return the container and the slot at its end."""
    for step in _steps(path):
        holder = holder[place]
        place = int(step) if isinstance(holder, list) else step
    return holder, place


def _steps(path: str) -> Iterator[str]:
    step: list[str] = []
    characters = iter(path)
    for character in characters:
        if character == ".":
            yield "".join(step)
            step = []
        else:
            step.append(next(characters, "\\") if character == "\\" else character)
    yield "".join(step)


def _convert(parent: Any, slot: Any, kind: Any) -> None:
    value = parent[slot]
    if kind == "undefined" and isinstance(parent, dict):
        del parent[slot]
    elif kind == "bigint":
        parent[slot] = int(value[:30])
    elif kind == "number":
        if value != "-0":
            raise ApiError("PARSE_ERROR", "The request holds NaN or an infinite number. Send a finite one.")
        parent[slot] = 0
    elif kind == "map":
        parent[slot] = {str(name): item for name, item in value}
    # A Date is already its ISO text, and a Set its array.
