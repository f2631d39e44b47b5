"""Paths such as `address.city`: where a record keeps them, and what its model says of them."""

import dataclasses
import typing
from collections import abc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union

from pydantic import BaseModel, RootModel

from server.records.codec import stored_name
from server.records.stored_types import stored_type
from server.store.database import Document

Names = tuple[Any, ...]
"""The steps of a path: fields' names, a dict's keys, and positions in a list."""


class UnknownField(ValueError):
    def __init__(self, model: type[BaseModel], names: Names) -> None:
        super().__init__(f"{model.__name__} has no field {'.'.join(map(str, names))!r}.")
        self.name = names[-1]


class Step(NamedTuple):
    name: Any
    is_list: bool
    may_be_absent: bool
    """Whether a record can lack it, and be read with a value all the same."""
    is_declared: bool
    """Whether the app's code has its name, which a dict's key need not be."""


class FieldPath:
    """A path that a model has. The constructor raises UnknownField for any other."""

    def __init__(self, model: type[BaseModel], path: str | Names) -> None:
        if not model.__pydantic_complete__:
            model.model_rebuild(raise_errors=False)
        self.model = model
        self.names: Names = tuple(path.split(".")) if isinstance(path, str) else path
        self.stored = stored_path(self.names)
        self.steps: list[Step] = []
        self.holds_list = False
        """Whether there can be a list at the path, or on the way to it."""
        kinds: list[Any] = [model]
        for depth, name in enumerate(self.names, 1):
            lists: list[Any] = []
            if self.steps and self.steps[-1].is_list and str(name).isdecimal():
                self.steps[-1] = self.steps[-1]._replace(is_list=False)
                self.steps.append(Step(name, is_list=False, may_be_absent=False, is_declared=True))
                continue
            if not (
                annotations := [each for kind in kinds for each in _field(kind, name, is_record=depth == 1)]
            ):
                raise UnknownField(model, self.names[:depth])
            may_be_absent = self.stored != "_id" and any(_may_lack(kind, name) for kind in kinds)
            is_declared = any(is_a(kind, BaseModel) and name in kind.model_fields for kind in kinds)
            kinds = [plain for each in annotations for plain in _plain(each, lists, ())]
            self.steps.append(Step(name, bool(lists), may_be_absent, is_declared))
            self.holds_list = self.holds_list or bool(lists)
        self.kinds = kinds
        """The types at its end, without None, and with the items of a list in place of the list."""

    def __str__(self) -> str:
        return ".".join(map(str, self.names))

    def inner_paths(self) -> Iterator["FieldPath"]:
        """The fields of the models at its end, which count where one is compared as a whole."""
        for kind in self.kinds:
            for name in kind.model_fields if is_a(kind, BaseModel) else ():
                yield FieldPath(self.model, (*self.names, name))


def stored_path(path: str | Names) -> str:
    names = tuple(path.split(".")) if isinstance(path, str) else path
    return "_id" if names == ("id",) else ".".join(["data", *map(stored_name, names)])


def value_at(document: Document, stored: str) -> Any:
    """The stored value, or None if it is missing. A list on the way is returned as it is."""
    value: Any = document
    for step in stored.split("."):
        if isinstance(value, list):
            break
        value = value.get(step) if isinstance(value, dict) else None
    return value


def derives_fields(model: type[BaseModel]) -> bool:
    """Whether the model has code that sees all of its fields, and so may work out one that is missing."""
    return bool(model.__pydantic_decorators__.model_validators or model.__pydantic_post_init__)


def _plain(annotation: Any, lists: list[Any], aliases: tuple[Any, ...]) -> Iterable[Any]:
    """The types that `annotation` stands for, with each list replaced by its items and added to `lists`."""
    origin, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    inner: Iterable[Any]
    if origin in (Annotated, typing.Required, typing.NotRequired):
        inner = arguments[:1]
    elif origin in (Union, UnionType):
        inner = arguments
    elif origin is Literal:
        inner = map(type, arguments)
    elif isinstance(origin, typing.NewType):
        inner = [origin.__supertype__]
    elif type(origin).__name__ == "TypeAliasType":  # Python's from 3.12 on, or that of typing_extensions.
        # A type variable in its value stands for any type, so its arguments add only their lists.
        inner = [] if annotation in aliases else [origin.__value__, *arguments]
        aliases = (*aliases, annotation)
    elif is_a(origin, RootModel):
        inner = [] if origin in aliases else [origin.model_fields["root"].annotation]
        aliases = (*aliases, origin)
    elif _is_list(origin):
        lists.append(annotation)
        inner = [each for each in arguments if each is not ...] or [Any]
    else:
        return [] if annotation is NoneType else [annotation]
    return [plain for each in inner for plain in _plain(each, lists, aliases)]


def _is_list(origin: Any) -> bool:
    is_sequence = is_a(origin, (Sequence, abc.Set)) and not is_a(origin, (str, bytes, bytearray, Enum))
    return is_sequence or origin is Iterable


def _field(kind: Any, name: Any, *, is_record: bool) -> list[Any]:
    """The annotation of a field of `kind`: none if it has no such field, and Any if that cannot be told."""
    origin = typing.get_origin(kind) or kind
    if is_a(origin, BaseModel):
        if name in origin.model_fields:
            return [origin.model_fields[name].annotation]
        if origin is BaseModel or origin.model_config.get("extra") == "allow":
            return [Any]
        # A field keeps an instance of a subclass, with its own fields.
        subclasses = [] if is_record else origin.__subclasses__()
        return [each for subclass in subclasses for each in _field(subclass, name, is_record=False)]
    if dataclasses.is_dataclass(origin) or (is_a(origin, dict) and hasattr(origin, "__total__")):
        try:
            hints = typing.get_type_hints(origin)
        except NameError:
            return [Any]
        return [hints[name]] if name in hints else []
    if is_a(origin, Mapping):
        return list(typing.get_args(kind)[1:]) or [Any]
    return [] if stored_type(origin) else [Any]


def _may_lack(kind: Any, name: Any) -> bool:
    if is_a(kind, BaseModel) and name in kind.model_fields:
        validators = kind.__pydantic_decorators__.model_validators.values()
        return not kind.model_fields[name].is_required() or any(
            each.info.mode != "after" for each in validators
        )
    return dataclasses.is_dataclass(kind) and any(
        each.name == name and not (each.default is each.default_factory is dataclasses.MISSING)
        for each in dataclasses.fields(kind)
    )


def is_a(kind: Any, bases: type | tuple[type, ...]) -> bool:
    return isinstance(kind, type) and issubclass(kind, bases)
