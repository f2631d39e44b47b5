"""Counts and sums by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import Any

from bson import Decimal128
from bson.decimal128 import create_decimal128_context
from pydantic import BaseModel, PydanticUserError, TypeAdapter, ValidationError

from schemas.errors import RefusedValue
from server.records.codec import stored_fields
from server.records.field_paths import FieldPath, is_a, value_at
from server.records.filters import field_path
from server.records.matching import in_one_order, sort_key, type_of
from server.records.selection import Selection
from server.store.database import Document

_MOST_GROUPS = 10_000
_MOST_FIELDS = 8
_DIGITS = create_decimal128_context()


@dataclass(frozen=True)
class Total:
    """One group of records."""

    key: Any
    """The value of `by`, or a tuple of the values if `by` is a tuple or a list."""
    count: int
    sums: dict[str, Any]


class Grouping:
    def __init__(self, model: type[BaseModel], by: str | Sequence[str], summed: str | Sequence[str]) -> None:
        self._has_one_key = isinstance(by, str)
        self._by, self._summed = _paths(model, by), _paths(model, summed)
        for path in self._summed:
            if path.stored_types - {"number", None}:
                raise RefusedValue(f"{path.shown} is not a number, so it has no sum.", path=["sum"])
        self.paths = [*self._by, *self._summed]

    async def totals(self, selection: Selection) -> list[Total]:
        groups = await (self._here if await selection.meets_outdated() else self._in_mongodb)(selection)
        if len(groups) > _MOST_GROUPS:
            raise RefusedValue(
                f"There are over {_MOST_GROUPS:,} groups. Narrow the filter.", "BODY_TOO_LARGE"
            )
        if not (groups or self._by):
            groups = [{"_id": [], "count": 0, "sums": [0] * len(self._summed)}]
        groups.sort(key=lambda group: sort_key(group["_id"]))
        return [self._total(group) async for group in selection.records.slots.paced(groups)]

    async def _in_mongodb(self, selection: Selection) -> list[Document]:
        sums = {f"sum{at}": {"$sum": _exact(path)} for at, path in enumerate(self._summed)}
        key = {f"key{at}": {"$ifNull": [f"${path.stored}", None]} for at, path in enumerate(self._by)}
        stages: list[Document] = [
            {"$group": {"_id": key or None, "count": {"$sum": 1}, **sums}},
            {"$limit": _MOST_GROUPS + 1},
            {"$set": {"_id": [f"$_id.{name}" for name in key], "sums": [f"${name}" for name in sums]}},
        ]
        return await selection.records.aggregate(selection.where.query, stages)

    async def _here(self, selection: Selection) -> list[Document]:
        groups: dict[Any, Document] = {}
        async for found, _ in selection.scan():
            for _, view in found:
                key = [value_at(view, path.stored) for path in self._by]
                group = groups.get(rank := sort_key(in_one_order(key)))
                if group is None and len(groups) <= _MOST_GROUPS:
                    group = groups[rank] = {"_id": key, "count": 0, "sums": [Decimal(0)] * len(self._summed)}
                if group:
                    group["count"] += 1
                    for at, path in enumerate(self._summed):
                        if type_of(value := value_at(view, path.stored)) == "number":
                            group["sums"][at] = _DIGITS.add(group["sums"][at], _decimal(value))
        return list(groups.values())

    def _total(self, group: Document) -> Total:
        key = tuple(map(_typed, self._by, group["_id"]))
        sums = {
            str(path): _number(path, _decimal(each))
            for path, each in zip(self._summed, group["sums"], strict=True)
        }
        return Total(key[0] if self._has_one_key else key, group["count"], sums)


def _paths(model: type[BaseModel], fields: str | Sequence[str]) -> list[FieldPath]:
    paths = [field_path(model, each) for each in ([fields] if isinstance(fields, str) else fields)]
    if len(paths) > _MOST_FIELDS:
        raise RefusedValue(f"totals takes up to {_MOST_FIELDS} fields to group by, and as many to sum.")
    for path in paths:
        if path.holds_list or "" in path.names:
            raise RefusedValue(f"{path.shown} holds a list or has no name, so totals cannot use it.")
    return paths


def _exact(path: FieldPath) -> Any:
    """MongoDB would turn a sum of integers into a double once it passes 64 bits."""
    value = f"${path.stored}"
    return {"$cond": [{"$eq": [{"$type": value}, "long"]}, {"$toDecimal": value}, value]}


def _decimal(number: Any) -> Decimal:
    return number.to_decimal() if isinstance(number, Decimal128) else Decimal(number)


def _number(path: FieldPath, total: Decimal) -> Any:
    """Return a sum in its field's type."""
    if any(is_a(kind, Decimal) for kind in path.kinds):
        return total
    is_whole = total.is_finite() and total == total.to_integral_value()
    return int(total) if is_whole and not any(is_a(kind, float) for kind in path.kinds) else float(total)


def _typed(path: FieldPath, stored: Any) -> Any:
    """Return a group's key in its field's type, such as an enum or a date."""
    value = stored_fields({"key": stored})["key"]
    if value is None or len(set(path.kinds)) != 1:
        return value
    try:
        return _adapter(path.kinds[0]).validate_python(value, by_name=True)
    except (ValidationError, PydanticUserError):
        return value


_adapter = cache(TypeAdapter)
