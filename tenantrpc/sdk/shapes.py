"""The types of an API, in terms that both languages share."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

Constant = str | int | bool


@dataclass(frozen=True)
class Scalar:
    kind: Literal["any", "null", "boolean", "integer", "number", "string"]
    format: str | None = None


@dataclass(frozen=True, eq=False)
class Choice:
    """One of some constant values.

    Compared by identity, since Python holds that 1 equals True.
    """

    values: tuple[Constant, ...]


@dataclass(frozen=True)
class ListOf:
    item: "Shape"


@dataclass(frozen=True)
class TupleOf:
    items: tuple["Shape", ...]


@dataclass(frozen=True)
class MapOf:
    value: "Shape"


@dataclass(frozen=True)
class OneOf:
    options: tuple["Shape", ...]


@dataclass(frozen=True)
class Named:
    name: str


Shape = Scalar | Choice | ListOf | TupleOf | MapOf | OneOf | Named

ANY = Scalar("any")
NULL = Scalar("null")
FLOAT = Scalar("number")
TIME = Scalar("string", "date-time")
BASE64 = frozenset({Scalar("string", "base64"), Scalar("string", "base64url")})


@dataclass(frozen=True)
class Field:
    name: str
    shape: Shape
    description: str
    required: bool
    has_default: bool = False
    default: Any = None
    is_discriminator: bool = False
    """Whether the server picks a union's member by it, which it does before it fills in any default."""

    @property
    def required_in_input(self) -> bool:
        return self.required or self.is_discriminator


@dataclass(frozen=True)
class Record:
    description: str
    fields: tuple[Field, ...]

    def field(self, name: str) -> Field | None:
        return next((field for field in self.fields if field.name == name), None)


@dataclass(frozen=True)
class Alias:
    description: str
    shape: Shape


Definitions = Mapping[str, Record | Alias]


def one_of(shapes: Iterable[Shape]) -> Shape:
    flat = [each for shape in shapes for each in (shape.options if isinstance(shape, OneOf) else [shape])]
    options = tuple(dict.fromkeys(flat))
    if not options or ANY in options:
        return ANY
    return options[0] if len(options) == 1 else OneOf(options)


def walk(shapes: Iterable[Shape], definitions: Definitions) -> Iterator[Shape]:
    """These shapes and every shape within them, once each."""
    seen: set[Shape] = set()
    unread = list(shapes)
    while unread:
        if (shape := unread.pop()) not in seen:
            seen.add(shape)
            yield shape
            unread.extend(_parts(shape, definitions))


def _parts(shape: Shape, definitions: Definitions) -> Iterable[Shape]:
    match shape:
        case ListOf(part) | MapOf(part):
            return [part]
        case TupleOf(parts) | OneOf(parts):
            return parts
        case Named(name):
            found = definitions[name]
            return [found.shape] if isinstance(found, Alias) else [field.shape for field in found.fields]
    return []


def names_within(shapes: Iterable[Shape], definitions: Definitions) -> list[str]:
    return sorted(shape.name for shape in walk(shapes, definitions) if isinstance(shape, Named))


def alternatives(shape: Shape, definitions: Definitions) -> list[Shape]:
    """What a value may be, with unions and aliases opened. Each `Named` that is left is a record."""
    if isinstance(shape, OneOf):
        return [each for option in shape.options for each in alternatives(option, definitions)]
    if isinstance(shape, Named) and isinstance(found := definitions[shape.name], Alias):
        return alternatives(found.shape, definitions)
    return [shape]


def constants_of(shape: Shape, definitions: Definitions) -> list[Constant] | None:
    """Every value of a shape that is nothing but a choice."""
    options = alternatives(shape, definitions)
    choices = [option for option in options if isinstance(option, Choice)]
    return [value for choice in choices for value in choice.values] if choices == options else None


def find_tags(definitions: Definitions, shapes: Iterable[Shape]) -> set[tuple[str, str]]:
    """The record and name of each field whose value tells the members of a union apart."""
    tags: set[tuple[str, str]] = set()
    for shape in walk(shapes, definitions):
        for name, members in tags_of(shape, definitions).items():
            tags.update((member, name) for member in members)
    return tags


def tags_of(union: Shape, definitions: Definitions) -> dict[str, list[str]]:
    """The name of each field that tells this union's members apart, and the members that have it."""
    choices: dict[str, dict[str, list[Constant]]] = {}
    for member in members_of(union, definitions):
        record = definitions[member]
        for field in record.fields if isinstance(record, Record) else ():
            if values := constants_of(field.shape, definitions):
                choices.setdefault(field.name, {})[member] = values
    return {
        name: list(by_member)
        for name, by_member in choices.items()
        if len({frozenset(values) for values in by_member.values()}) > 1
    }


def members_of(union: Shape, definitions: Definitions) -> list[str]:
    """The names of the records that a value may be."""
    return [each.name for each in alternatives(union, definitions) if isinstance(each, Named)]
