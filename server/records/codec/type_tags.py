"""Notes on the types of stored values, for fields whose annotation does not settle them.

In `date | str` or `Any`, a date and its text are stored alike. A note beside the value says which it was.
"""

import contextlib
import dataclasses
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any
from uuid import UUID

from pydantic import AnyUrl, BaseModel, HttpUrl, RootModel, Secret, SecretBytes, SecretStr, TypeAdapter

from schemas.base import to_milliseconds
from server.records.codec.values import SEQUENCES, fields_of, key_text

Note = list[Any]
"""A type's name, and then the path to the value, within its field."""
Classes = Mapping[str, type]

_STANDARD: dict[str, type] = {
    each.__name__: each
    for each in (
        *(date, time, timedelta, UUID, tuple, set, frozenset, deque, complex, Fraction, type(Path())),
        *(IPv4Address, IPv6Address, AnyUrl, HttpUrl, SecretStr, SecretBytes),
    )
}
_INTEGER_KEYS = "dict[int]"


def notes_on(value: Any, classes: Classes, path: tuple[str | int, ...] = ()) -> Iterator[Note]:
    """Yield a note for each value whose type needs one, innermost first. `classes` are the app's."""
    inner = value.root if isinstance(value, RootModel) else value
    if isinstance(inner, SEQUENCES):
        for index, item in enumerate(inner):
            yield from notes_on(item, classes, (*path, index))
    else:
        for key, item in (fields_of(inner) or {}).items():
            yield from notes_on(item, classes, (*path, key_text(key)))
    name = type(value).__qualname__
    if type(value) in (classes.get(name), _STANDARD.get(name)):
        yield [name, *path]
    elif isinstance(value, dict) and value and all(type(key) is int for key in value):
        yield [_INTEGER_KEYS, *path]


def with_types(value: Any, notes: list[Note], classes: Classes, build: Callable[[type, Any], Any]) -> Any:
    """Follow `notes`, in place. One that no longer fits the model is passed over."""
    root = [value]
    for name, *path in notes:
        with contextlib.suppress(LookupError, TypeError, ValueError):
            holder, place = root, 0
            for step in path:
                holder, place = holder[place], step
            if name in classes:
                holder[place] = build(classes[name], holder[place])
            elif name == _INTEGER_KEYS:
                holder[place] = {int(key): item for key, item in holder[place].items()}
            else:
                holder[place] = _adapter(name).validate_python(holder[place])
    return root[0]


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(_STANDARD[name])


def same(one: Any, other: Any) -> bool:
    """Whether two values are equal and of one type throughout. Times count to the millisecond."""
    if one is other:
        return True
    if isinstance(one, datetime) and isinstance(other, datetime):
        return bool(_moment(one) == _moment(other))
    if type(one) is not type(other):
        return False
    if isinstance(one, set | frozenset):
        return {*map(_item, one)} == {*map(_item, other)} and len(one) == len(other)
    if isinstance(one, SEQUENCES):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, Secret):
        return same(one.get_secret_value(), other.get_secret_value())
    if isinstance(one, BaseModel) and one.__pydantic_private__ != other.__pydantic_private__:
        return False
    if isinstance(one, BaseModel | Mapping) or dataclasses.is_dataclass(one):
        ours, theirs = fields_of(one) or {}, fields_of(other) or {}
        return ours.keys() == theirs.keys() and all(same(item, theirs[key]) for key, item in ours.items())
    if isinstance(one, float | Decimal | complex):
        return str(one) == str(other) or bool(one == other)
    has_equality = any("__eq__" in vars(cls) for cls in type(one).__mro__[:-1])
    if not has_equality and hasattr(one, "__dict__") and not isinstance(one, Enum):
        return same(vars(one), vars(other))
    return bool(one == other)


def _moment(moment: datetime) -> Any:
    # By timestamp, since Python holds a time in the repeated hour of a zone unequal to any in another zone.
    return to_milliseconds(moment).timestamp() if moment.tzinfo else moment


def _item(value: Any) -> Any:
    return type(value), _moment(value) if isinstance(value, datetime) else value
