"""Changes that name a field inside another, as in `{"to.city": "Oslo"}`."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, RootModel

from schemas.errors import RefusedValue
from server.records.field_paths import FieldPath, Names
from server.records.filters import field_path

M = TypeVar("M", bound=BaseModel)


def nested_paths(model: type[BaseModel], changes: object) -> dict[Any, FieldPath]:
    """Return the keys of `changes` that are paths. A name with a dot may also be an extra field."""

    def is_path(key: Any) -> bool:
        return isinstance(key, tuple) or (
            isinstance(key, str) and "." in key and key.partition(".")[0] in model.model_fields
        )

    keys = changes if isinstance(changes, Mapping) else ()
    paths = {key: field_path(model, key or "") for key in keys if is_path(key)}
    if any(path.names[0] == "id" for path in paths.values()):
        raise RefusedValue("A record's id cannot change.", path=["id"])
    return paths


def with_changes(record: M, changes: Mapping[Any, Any], paths: Mapping[Any, FieldPath]) -> M:
    """Return a changed copy of a record that was read. The codec validates only what differs."""
    for key, value in changes.items():
        try:
            record = _replaced(record, paths[key].names if key in paths else (key,), value)
        except LookupError:
            message = (
                f"{paths[key].shown} cannot be set, since what holds it is missing. Set that as a whole."
            )
            raise RefusedValue(message, path=[str(paths[key].names[0])]) from None
    return record


def _replaced(holder: Any, names: Names, value: Any) -> Any:
    if not names:
        return value
    name, below = names[0], names[1:]
    if isinstance(holder, RootModel):
        return holder.model_copy(update={"root": _replaced(holder.root, names, value)})
    if isinstance(holder, BaseModel):
        if name not in type(holder).model_fields and holder.model_extra is None:
            raise LookupError  # Another member of its union has the field.
        held = (vars(holder) | (holder.model_extra or {})).get(name)
        return holder.model_copy(update={name: _replaced(held, below, value)})
    if isinstance(holder, Mapping):
        # A key of another type, such as an integer, is named by its text.
        name = next((each for each in holder if name in (each, str(each))), name)
        return {**holder, name: _replaced(holder.get(name), below, value)}
    if isinstance(holder, list | tuple) and str(name).isdecimal():
        items = list(holder)
        items[int(name)] = _replaced(items[int(name)], below, value)
        return items
    if dataclasses.is_dataclass(holder) and hasattr(holder, str(name)):
        object.__setattr__(twin := copy.copy(holder), name, _replaced(getattr(holder, name), below, value))
        return twin
    raise LookupError
