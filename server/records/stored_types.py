"""Which of MongoDB's types holds the values of a Python type."""

import dataclasses
import typing
from collections.abc import Iterable, Mapping, Sequence, Set
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import PurePath
from typing import Any
from uuid import UUID

from pydantic import (
    AnyUrl,
    AwareDatetime,
    BaseModel,
    EmailStr,
    FutureDate,
    FutureDatetime,
    PastDate,
    PastDatetime,
    SecretBytes,
    SecretStr,
)

from server.records.matching import type_of

UNORDERED = (timedelta, IPv4Address, IPv6Address, IPv4Network, IPv6Network)
"""These are stored as text whose order is not theirs."""

_Classes = tuple[Any, ...]
# A subclass comes before its base.
_TYPES: list[tuple[_Classes, str | None]] = [
    ((bool,), "bool"),
    ((int, float, Decimal), "number"),
    ((datetime, AwareDatetime, PastDatetime, FutureDatetime), "date"),
    ((bytes, SecretBytes), "binData"),
    (
        (str, date, PastDate, FutureDate, time, UUID, PurePath, AnyUrl, EmailStr, SecretStr, *UNORDERED),
        "string",
    ),
    ((BaseModel, Mapping), "object"),
    ((bytearray,), None),
    ((Sequence, Set), "array"),
]


def stored_type(kind: Any) -> str | None:
    """Return the name of MongoDB's type, or None if the annotation does not settle it."""
    origin = typing.get_origin(kind) or kind
    if not isinstance(origin, type):
        return None
    if issubclass(origin, Enum):
        types = {type_of(member.value) for member in origin}
        return types.pop() if len(types) == 1 and "null" not in types else None
    if dataclasses.is_dataclass(origin):
        return "object"
    if origin is Iterable:
        return "array"
    return next((name for classes, name in _TYPES if issubclass(origin, classes)), None)
