"""The superjson transformer: JSON, with a table of the values that JSON has no type for."""

from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any

from schemas.errors import ApiError

# The client throws on a path through one of these, so a time under one stays a string.
_FORBIDDEN_NAMES = ("__proto__", "constructor", "prototype")


def serialize(value: Any) -> dict[str, Any]:
    if isinstance(value, datetime):
        return {"json": value, "meta": {"values": ["Date"], "v": 1}}
    dates: dict[str, list[str]] = {}
    if isinstance(value, (dict, list, tuple)):
        _find_dates(value, "", dates)
    return {"json": value, "meta": {"values": dates, "v": 1}} if dates else {"json": value}


def _find_dates(parent: Any, prefix: str, dates: dict[str, list[str]]) -> None:
    for name, value in parent.items() if isinstance(parent, dict) else enumerate(parent):
        if value is None or type(value) is str or name in _FORBIDDEN_NAMES:
            continue
        if isinstance(value, datetime):
            dates[prefix + _escaped(name)] = ["Date"]
        elif value and isinstance(value, (dict, list, tuple)):
            _find_dates(value, f"{prefix}{_escaped(name)}.", dates)


@lru_cache(maxsize=1024, typed=True)
def _escaped(name: Any) -> str:
    return str(name).replace("\\", "\\\\").replace(".", "\\.")


def deserialize(payload: Any) -> Any:
    """The input as plain JSON; None if it is undefined. One with no `json` member is taken as it is."""
    if not isinstance(payload, dict) or "json" not in payload or payload.keys() - {"json", "meta"}:
        return payload
    root = [payload["json"]]
    try:
        for path, kind in _annotations((payload.get("meta") or {}).get("values"), ["0"]):
            _restore(root, path, kind)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ApiError(
            "INVALID_REQUEST", "The superjson `meta` does not fit its `json`. Send what superjson makes."
        ) from None
    return root[0]


def _annotations(tree: Any, path: list[str]) -> Iterator[tuple[list[str], Any]]:
    if isinstance(tree, list):
        if len(tree) > 1:
            yield from _annotations(tree[1], path)
        yield path, tree[0]
    elif tree is not None:
        for name, branch in tree.items():
            yield from _annotations(branch, [*path, *_split(name)])


def _split(path: str) -> list[str]:
    steps = [""]
    characters = iter(path)
    for character in characters:
        if character == ".":
            steps.append("")
        else:
            steps[-1] += next(characters, "\\") if character == "\\" else character
    return steps


def _restore(root: list[Any], path: list[str], kind: Any) -> None:
    parent: Any = root
    for step in path[:-1]:
        parent = parent[int(step) if isinstance(parent, list) else step]
    slot = int(path[-1]) if isinstance(parent, list) else path[-1]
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
