"""Finds the times in a parsed input that name no one moment."""

import dataclasses
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, RootModel

from schemas.errors import Issue
from schemas.redaction import excerpt


def unusable_times(value: Any, path: list[str | int]) -> Iterator[Issue]:
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            message = "This time has no time zone. Add Z for UTC, or an offset such as +01:00"
            yield Issue(path=path, message=message)
        elif not datetime.min.replace(tzinfo=UTC) <= value <= datetime.max.replace(tzinfo=UTC):
            yield Issue(path=path, message="Give a time in the years 1 to 9999, in UTC")
    elif isinstance(value, RootModel):
        yield from unusable_times(value.root, path)
    elif isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            if name in value.model_fields_set:
                yield from unusable_times(getattr(value, name), [*path, field.alias or name])
    elif dataclasses.is_dataclass(value):
        for each in dataclasses.fields(value):
            yield from unusable_times(getattr(value, each.name), [*path, each.name])
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from unusable_times(name, path)
            yield from unusable_times(item, [*path, excerpt(str(name))])
    elif isinstance(value, list | tuple | set | frozenset):
        for index, item in enumerate(value):
            yield from unusable_times(item, [*path, index])
