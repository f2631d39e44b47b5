"""Finds the times in a parsed input that are ambiguous or out of range."""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, RootModel, Secret

from schemas.errors import Issue
from schemas.redaction import excerpt
from schemas.validation import sent_name

_TIMELESS = (str, int, float, type(None))


def unusable_times(value: Any, path: list[str | int]) -> Iterator[Issue]:
    if isinstance(value, _TIMELESS):
        return
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            message = "This time has no time zone. Add Z for UTC, or an offset such as +01:00"
            yield Issue(path=path, message=message)
        elif not datetime.min.replace(tzinfo=UTC) <= value <= datetime.max.replace(tzinfo=UTC):
            yield Issue(path=path, message="Give a time in the years 1 to 9999, in UTC")
    elif isinstance(value, RootModel):
        yield from unusable_times(value.root, path)
    elif isinstance(value, BaseModel):
        for name, field in vars(value).items():
            if isinstance(field, _TIMELESS):
                continue
            if name in value.model_fields_set and name in type(value).model_fields:
                yield from unusable_times(field, [*path, sent_name(type(value), name)])
        yield from unusable_times(value.model_extra, path)
    elif isinstance(value, Secret):
        yield from unusable_times(value.get_secret_value(), path)
    elif dataclasses.is_dataclass(value):
        for each in dataclasses.fields(value):
            yield from unusable_times(getattr(value, each.name), [*path, each.name])
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from unusable_times(name, path)
            yield from unusable_times(item, [*path, excerpt(str(name))])
    elif isinstance(value, list | tuple | set | frozenset | deque):
        for index, item in enumerate(value):
            yield from unusable_times(item, [*path, index])
