"""The values of an operator's own models, as MongoDB keeps and compares them."""

import dataclasses
from collections.abc import Mapping
from datetime import UTC, datetime
from decimal import Decimal, DecimalException
from enum import Enum
from typing import Any
from urllib.parse import unquote

from bson import Decimal128
from pydantic import BaseModel, RootModel, Secret, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

from schemas.base import to_milliseconds
from schemas.errors import invalid_field, invalid_input
from schemas.validation import Path, unstorable_values

_ESCAPES = str.maketrans({"%": "%25", "$": "%24", ".": "%2E", "\0": "%00"})


def stored_name(name: Any) -> str:
    """Escape a field's name, so that no key of a client's object is read as an operator, path or DBRef."""
    return str(to_jsonable_python(name)).translate(_ESCAPES)


def to_stored(value: Any, path: Path = ()) -> Any:
    """Convert a value for MongoDB.

    It reads a model's fields rather than dump it: a dump drops excluded fields and masks secrets.
    """
    match value:
        case Enum():
            return to_stored(value.value, path)
        case RootModel():
            return to_stored(value.root, path)
        case Secret() | SecretStr() | SecretBytes():
            return to_stored(value.get_secret_value(), path)
        case BaseModel() | Mapping():
            return {stored_name(name): to_stored(item, (*path, name)) for name, item in dict(value).items()}
        case list() | tuple() | set() | frozenset():
            return [to_stored(item, (*path, index)) for index, item in enumerate(value)]
        case datetime():
            return _stored_time(value, path)
        case Decimal():
            return _stored_decimal(value, path)
        case int() if issues := unstorable_values(value, path):
            raise invalid_input(issues)
        case None | int() | float() | str() | bytes():
            return value
    if dataclasses.is_dataclass(value):
        return to_stored({each.name: getattr(value, each.name) for each in dataclasses.fields(value)}, path)
    return to_stored(to_jsonable_python(value), path)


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
        raise ValueError(f"{'.'.join(map(str, path))} has no time zone. Use datetime.now(UTC).")
    return to_milliseconds(moment.astimezone(UTC))


def _stored_decimal(number: Decimal, path: Path) -> Decimal128:
    try:
        return Decimal128(number)
    except DecimalException:
        raise invalid_field(path, "This number cannot be stored exactly. Use up to 34 digits") from None
