"""Paths such as `address.city`: where a record keeps them, and what its model says of them."""

import dataclasses
import typing
from collections.abc import Iterable, Mapping
from collections.abc import Sequence as AbstractSequence
from collections.abc import Set as AbstractSet
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union

from pydantic import BaseModel, RootModel

from server.records.codec import stored_name
from server.store.database import Document


def stored_path(path: str) -> str:
    return "_id" if path == "id" else ".".join(["data", *map(stored_name, path.split("."))])


def value_at(document: Document, stored: str) -> Any:
    """The stored value, or None if it is missing. A list on the way is returned as it is."""
    value: Any = document
    for step in stored.split("."):
        if isinstance(value, list):
            break
        value = value.get(step) if isinstance(value, dict) else None
    return value


def holds_list(model: type[BaseModel], path: str) -> bool:
    """Whether there can be a list at `path` or on the way to it. Raises ValueError for an unknown field."""
    if not model.__pydantic_complete__:
        model.model_rebuild(raise_errors=False)
    kinds: list[Any] = [model]
    lists: list[Any] = []
    for step in path.split("."):
        kinds = [plain for kind in kinds for inner in _field(kind, step) for plain in _plain(inner, lists)]
        if not (kinds and step):
            raise ValueError(f"{model.__name__} has no field {path!r}.")
    return bool(lists)


def _plain(annotation: Any, lists: list[Any]) -> Iterable[Any]:
    """The types that `annotation` stands for, with each list replaced by its items and added to `lists`."""
    origin, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    inner: Iterable[Any]
    if origin in (Annotated, typing.Required, typing.NotRequired):
        inner = arguments[:1]
    elif origin in (Union, UnionType):
        inner = arguments
    elif origin is Literal:
        inner = map(type, arguments)
    elif _is_a(origin, RootModel):
        inner = [origin.model_fields["root"].annotation]
    elif _is_a(origin, (AbstractSequence, AbstractSet)) and not _is_a(origin, (str, bytes, bytearray, Enum)):
        lists.append(annotation)
        inner = [each for each in arguments if each is not ...] or [Any]
    else:
        return [] if annotation is NoneType else [annotation]
    return [plain for each in inner for plain in _plain(each, lists)]


def _field(kind: Any, name: str) -> list[Any]:
    """The annotation of a field of `kind`: none if it has no such field, and Any if that cannot be told."""
    origin = typing.get_origin(kind) or kind
    if _is_a(origin, BaseModel):
        return [origin.model_fields[name].annotation] if name in origin.model_fields else []
    if dataclasses.is_dataclass(origin) or (_is_a(origin, dict) and hasattr(origin, "__total__")):
        try:
            hints = typing.get_type_hints(origin)
        except NameError:
            return [Any]
        return [hints[name]] if name in hints else []
    if _is_a(origin, Mapping):
        return list(typing.get_args(kind)[1:]) or [Any]
    return [] if isinstance(origin, type) and origin not in (Any, object) else [Any]


def _is_a(kind: Any, bases: type | tuple[type, ...]) -> bool:
    return isinstance(kind, type) and issubclass(kind, bases)
