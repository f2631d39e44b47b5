"""Paths such as `address.city`: where a record keeps them, and what its model says of them."""

import dataclasses
import sys
import typing
from collections.abc import Iterable, Mapping
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union

from pydantic import BaseModel, JsonValue, RootModel

from schemas.errors import RefusedValue
from server.records.codec import stored_name
from server.records.stored_types import stored_type
from server.store.database import Document

Names = tuple[Any, ...]
"""The steps of a path: fields' names, a dict's keys, and positions in a list."""

_MOST_STEPS = 64


class UnknownField(ValueError):
    def __init__(self, message: str, name: Any) -> None:
        super().__init__(message)
        self.name = name


class Step(NamedTuple):
    name: Any
    is_list: bool
    may_be_absent: bool
    """Whether a record can lack it, and be read with a value all the same."""
    is_declared: bool
    """Whether the app's code has its name, which a dict's key need not be."""


class _Field(NamedTuple):
    annotation: Any
    may_be_absent: bool = False
    is_declared: bool = False


class FieldPath:
    """A path that a model has. The constructor raises UnknownField for any other."""

    def __init__(self, model: type[BaseModel], path: str | Names) -> None:
        if not model.__pydantic_complete__:
            model.model_rebuild(raise_errors=False)
        self.model = model
        self.names: Names = tuple(path.split(".")) if isinstance(path, str) else path
        if len(self.names) > _MOST_STEPS:
            raise RefusedValue(f"A path to a field may have up to {_MOST_STEPS} steps.")
        self.stored = stored_path(self.names)
        self.steps: list[Step] = []
        self.kinds: list[Any] = [model]
        """The types at its end, without None, and with the items of a list in place of the list."""
        self.holds_list = False
        """Whether there can be a list at the path, or on the way to it."""
        self.picks_object = False
        """Whether a step is a position in a list of objects."""
        lists: list[Any] = []
        for name in self.names:
            fields = [each for kind in self.kinds for each in _fields(kind, name, is_record=not self.steps)]
            if lists and str(name).isdecimal():
                fields += [_Field(item, is_declared=True) for each in lists for item in _items(each)]
                self.steps[-1] = self.steps[-1]._replace(is_list=False)
                self.picks_object |= "object" in self.stored_types
            if not fields:
                unknown = f"{self.shown}.{name}" if self.steps else str(name)
                raise UnknownField(f"{model.__name__} has no field {unknown!r}.", name)
            options = _options(each.annotation for each in fields)
            lists = [each for each in options if stored_type(each) == "array"]
            self.kinds = _options(
                item for each in options for item in (_items(each) if each in lists else [each])
            )
            may_be_absent = self.stored != "_id" and any(each.may_be_absent for each in fields)
            self.steps.append(
                Step(name, bool(lists), may_be_absent, any(each.is_declared for each in fields))
            )
            self.holds_list |= bool(lists)

    def __str__(self) -> str:
        return ".".join(map(str, self.names))

    @property
    def shown(self) -> str:
        """The path for a message, without the keys of dicts, which may be users' text."""
        return ".".join(str(step.name) if step.is_declared else "*" for step in self.steps)

    @property
    def stored_types(self) -> set[str | None]:
        return set(map(stored_type, self.kinds))


def stored_path(path: str | Names) -> str:
    names = tuple(path.split(".")) if isinstance(path, str) else path
    return "_id" if names == ("id",) else ".".join(["data", *map(stored_name, names)])


def value_at(document: Document, stored: str, missing: Any = None) -> Any:
    """The stored value, or `missing`. A list on the way is returned as it is."""
    value: Any = document
    for step in stored.split("."):
        if isinstance(value, list):
            break
        value = value.get(step, missing) if isinstance(value, dict) else missing
    return value


def _options(annotations: Iterable[Any], seen: tuple[Any, ...] = ()) -> list[Any]:
    """The types that `annotations` stand for, each once, and without None."""
    found: list[Any] = []
    for annotation in annotations:
        found += [each for each in _options_of(annotation, seen) if each not in found]
    return found


def _options_of(annotation: Any, seen: tuple[Any, ...]) -> list[Any]:
    origin, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    inner: Iterable[Any]
    if annotation in (NoneType, *seen):
        inner = []
    elif annotation is JsonValue:
        inner = [Any]
    elif origin in (Annotated, typing.Required, typing.NotRequired):
        inner = arguments[:1]
    elif origin in (Union, UnionType):
        inner = arguments
    elif origin is Literal:
        inner = map(type, arguments)
    elif isinstance(origin, typing.NewType):
        inner = [origin.__supertype__]
    elif type(origin).__name__ == "TypeAliasType":  # Python's from 3.12 on, or that of typing_extensions.
        inner = [_aliased(origin, arguments)]
    elif is_a(origin, RootModel):
        inner = [origin.model_fields["root"].annotation]
    else:
        return [annotation]
    return _options(inner, (*seen, annotation))


def _aliased(alias: Any, arguments: tuple[Any, ...]) -> Any:
    """The value of a type alias, with its quoted names looked up and its type variables filled in."""
    names = {each.__name__: each for each in (alias, *alias.__type_params__)}
    module = getattr(sys.modules.get(alias.__module__), "__dict__", {})
    try:
        value = typing.get_type_hints(SimpleNamespace(__annotations__={"": alias.__value__}), module, names)[
            ""
        ]
    except NameError:
        return Any
    if len(arguments) != len(alias.__type_params__):
        return value
    given = dict(zip(alias.__type_params__, arguments, strict=True))
    if isinstance(value, typing.TypeVar):
        return given[value]
    is_model = is_a(value, BaseModel)
    variables = (
        value.__pydantic_generic_metadata__["parameters"]
        if is_model
        else getattr(value, "__parameters__", ())
    )
    return value[tuple(given[each] for each in variables)] if given and variables else value


def _items(kind: Any) -> list[Any]:
    return [each for each in typing.get_args(kind) if each is not ...] or [Any]


def _fields(kind: Any, name: Any, *, is_record: bool) -> list[_Field]:
    """What `name` may be in a value of `kind`: nothing if it has no such field, or Any if that is unknown."""
    origin = typing.get_origin(kind) or kind
    if is_a(origin, BaseModel):
        if field := origin.model_fields.get(name):
            validators = origin.__pydantic_decorators__.model_validators.values()
            may_be_made = origin.__pydantic_custom_init__ or any(
                each.info.mode != "after" for each in validators
            )
            return [_Field(field.annotation, may_be_made or not field.is_required(), is_declared=True)]
        if origin is BaseModel or origin.model_config.get("extra") == "allow":
            return [_Field(Any)]
    elif dataclasses.is_dataclass(origin) or (is_a(origin, dict) and hasattr(origin, "__total__")):
        try:
            hints = typing.get_type_hints(origin)
        except NameError:
            return [_Field(Any)]
        if name in hints:
            field = getattr(origin, "__dataclass_fields__", {}).get(name)
            has_default = field and not (field.default is field.default_factory is dataclasses.MISSING)
            return [_Field(hints[name], bool(has_default), is_declared=True)]
    elif is_a(origin, Mapping):
        return list(map(_Field, typing.get_args(kind)[1:] or [Any]))
    else:
        return [] if stored_type(origin) else [_Field(Any)]
    # A field keeps an instance of a subclass, with its own fields.
    subclasses = [] if is_record else origin.__subclasses__()
    return [each for subclass in subclasses for each in _fields(subclass, name, is_record=False)]


def is_a(kind: Any, bases: type | tuple[type, ...]) -> bool:
    return isinstance(kind, type) and issubclass(kind, bases)
