"""The values of an app's models, as MongoDB keeps and compares them."""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from decimal import Decimal, DecimalException
from enum import Enum
from typing import Any
from urllib.parse import unquote

from bson import Decimal128
from pydantic import BaseModel, RootModel, Secret, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

from schemas.base import to_milliseconds
from schemas.errors import ApiError, RefusedValue, invalid_input
from schemas.validation import Path, has_lone_surrogate, issue_at, unstorable_values

TYPE_TAGS = "%"
"""Where a record's `data` says how to read its fields. No field's escaped name is a lone %."""

SEQUENCES = (list, tuple, set, frozenset, deque)

SCALARS = frozenset({str, int, float, bool, bytes, datetime, type(None)})
"""The commonest types, which hold no other values and come from MongoDB as they are."""

_ESCAPES = str.maketrans({"%": "%25", "$": "%24", ".": "%2E", "\0": "%00"})


class Unstorable(ValueError):
    """A value that cannot be stored. The path may hold users' keys; the text does not."""

    def __init__(self, path: Path, problem: str, *, is_unknown_type: bool = False) -> None:
        super().__init__(problem)
        self.path = path
        self.is_unknown_type = is_unknown_type


def key_text(name: Any) -> str:
    return name if type(name) is str else str(to_jsonable_python(name))


def stored_name(name: Any) -> str:
    """Escape a field's name, so that no key of a client's object is read as an operator, path or DBRef."""
    if (text := key_text(name)).isidentifier():
        return text
    if has_lone_surrogate(text):
        raise RefusedValue("A key may not hold a lone surrogate (half of a UTF-16 pair).")
    return text.translate(_ESCAPES)


def fields_of(value: Any) -> Mapping[Any, Any] | None:
    """The fields of a model or a dataclass, or a mapping itself.

    It does not dump a model, which drops excluded fields and masks secrets. `dict(model)` would take in
    cached properties, and fail on a field named `keys`.
    """
    if isinstance(value, BaseModel):
        held, extra = vars(value), value.model_extra
        declared = {name: held[name] for name in type(value).model_fields if name in held}
        return {**declared, **extra, **declared} if extra else declared
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    return value if isinstance(value, Mapping) else None


def to_stored(value: Any, path: Path = ()) -> Any:
    """Convert a value for MongoDB."""
    if type(value) is str and value.isascii():
        return value
    match value:
        case Enum():
            return to_stored(value.value, path)
        case str() if has_lone_surrogate(value):
            raise invalid_input(unstorable_values(value, path))
        case int() if value.bit_length() >= 64 and (issues := unstorable_values(value, path)):
            raise invalid_input(issues)
        case None | int() | float() | str() | bytes():
            return value
        case datetime():
            return _stored_time(value, path)
        case Decimal():
            return _stored_decimal(value, path)
        case RootModel():
            return to_stored(value.root, path)
        case Secret() | SecretStr() | SecretBytes():
            return to_stored(value.get_secret_value(), path)
        case list() | tuple() | set() | frozenset() | deque() | Iterator():
            return [to_stored(item, (*path, index)) for index, item in enumerate(value)]
    if (fields := fields_of(value)) is not None:
        return _stored_object(value, fields, path)
    try:
        plain = to_jsonable_python(value)
    except ValueError:
        raise Unstorable(path, "has a type with no stored form", is_unknown_type=True) from None
    return to_stored(plain, path)


def _stored_object(value: Any, fields: Mapping[Any, Any], path: Path) -> dict[str, Any]:
    if any(type(name) is not str and isinstance(name, Secret | SecretStr | SecretBytes) for name in fields):
        raise _refusal(path, "A secret cannot be a key")
    try:
        names = list(map(key_text, fields))
    except ValueError:
        raise _refusal(path, "A key cannot be stored as text") from None
    extra = value.model_extra or {} if isinstance(value, BaseModel) else {}
    if len(set(names)) < len(names) or (extra and extra.keys() & type(value).model_fields):
        raise _refusal(path, "Two keys would be stored under one name")
    items = zip(names, fields.values(), strict=True)
    return {stored_name(name): to_stored(item, (*path, name)) for name, item in items}


def _refusal(path: Path, message: str) -> ApiError:
    return invalid_input([issue_at(path, message)])


def stored_fields(data: Mapping[str, Any]) -> dict[str, Any]:
    """The fields in a record's `data`."""
    return {unquote(name): from_stored(item) for name, item in data.items() if name != TYPE_TAGS}


def from_stored(value: Any) -> Any:
    match value:
        case dict():
            return {unquote(name): from_stored(item) for name, item in value.items()}
        case list():
            return [from_stored(item) for item in value]
        case Decimal128():
            return value.to_decimal()
        case int() if not isinstance(value, bool):
            return int(value)  # The driver's Int64 is a subclass.
    return value


def _stored_time(moment: datetime, path: Path) -> datetime:
    if moment.utcoffset() is None:
        raise Unstorable(path, "has no time zone. Give it one, such as UTC")
    try:
        return to_milliseconds(moment.astimezone(UTC))
    except OverflowError:
        raise _refusal(path, "Give a time in the years 1 to 9999, in UTC") from None


def _stored_decimal(number: Decimal, path: Path) -> Decimal128:
    try:
        return Decimal128(number)
    except DecimalException:
        raise _refusal(path, "This number cannot be stored exactly. Use up to 34 digits") from None
