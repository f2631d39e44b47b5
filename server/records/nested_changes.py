"""Changes that name a field inside another, as in `{"to.city": "Oslo"}`."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, RootModel

from schemas.errors import RefusedValue
from server.records.codec import RecordCodec
from server.records.field_paths import FieldPath, Names, is_a
from server.records.filters import field_path
from server.records.matching import in_one_order, sort_key

M = TypeVar("M", bound=BaseModel)


def nested_paths(model: type[BaseModel], changes: object) -> dict[Any, FieldPath]:
    """Return the keys of `changes` that are paths. Under `extra="allow"`, text names an extra field."""
    reads_dots = model.model_config.get("extra") != "allow"

    def is_path(key: Any) -> bool:
        return isinstance(key, tuple) or (reads_dots and isinstance(key, str) and "." in key)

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
    if dataclasses.is_dataclass(holder) and name in (fields := _fields(holder)):
        # As a dict, since pydantic would take an instance for validated.
        return _replaced(fields, names, value)
    raise LookupError


def _fields(holder: Any) -> dict[Any, Any]:
    if dataclasses.is_dataclass(holder):
        return {each.name: getattr(holder, each.name) for each in dataclasses.fields(holder)}
    return dict(vars(holder) if isinstance(holder, BaseModel) else holder)


def require_siblings_kept(codec: RecordCodec[Any], before: M, after: M, paths: Collection[FieldPath]) -> None:
    """Refuse a change that ran a validator on other values again, and so changed them, as decoding would."""
    for path in paths:
        # A model may derive one of its fields from another.
        names = path.names[:-1] if _ends_in_a_model(path) else path.names
        with contextlib.suppress(LookupError):
            before, after = _replaced(before, names, None), _replaced(after, names, None)
    for path in paths:
        old, new = (
            codec.filter_value([path.names[0]], vars(each).get(path.names[0])) for each in (before, after)
        )
        if sort_key(in_one_order(old)) != sort_key(in_one_order(new)):
            message = (
                f"{path.shown} cannot be set alone: a validator would change other values. Set what holds it."
            )
            raise RefusedValue(message, path=[str(path.names[0])])


def _ends_in_a_model(path: FieldPath) -> bool:
    holders = FieldPath(path.model, path.names[:-1]).kinds if len(path.names) > 1 else ()
    return path.steps[-1].is_declared and any(is_a(kind, BaseModel) for kind in holders)


def expanded(values: Iterable[tuple[Names, Any]]) -> dict[Any, Any]:
    """Return the fields of a new record that has each value at its path."""
    fields: dict[Any, Any] = {}
    for names, value in values:
        holder = fields
        for name in names[:-1]:
            holder[name] = _fields(holder.get(name) or {})
            holder = holder[name]
        holder[names[-1]] = value
    return fields
