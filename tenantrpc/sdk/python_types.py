"""The Python SDK's types: pydantic models for results, and TypedDicts for inputs.

Generated modules import under names with a leading underscore, which no name from a document has.
"""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from textwrap import indent

from tenantrpc.sdk.names import assign, comment_lines, snake_case
from tenantrpc.sdk.shapes import (
    NULL,
    Alias,
    Choice,
    Definitions,
    Field,
    ListOf,
    MapOf,
    Named,
    OneOf,
    Record,
    Scalar,
    Shape,
    TupleOf,
    one_of,
)

_BUILTINS = {"boolean": "bool", "integer": "int", "number": "float", "string": "str"}
_FORMATS = {
    "date-time": "_dt.datetime",
    "date": "_dt.date",
    "time": "_dt.time",
    "duration": "_dt.timedelta",
    **dict.fromkeys(["uuid", *(f"uuid{version}" for version in range(1, 9))], "_uuid.UUID"),
}
_IMPORTS = {
    "_builtins": "import builtins as _builtins",
    "_abc": "import collections.abc as _abc",
    "_dt": "import datetime as _dt",
    "_decimal": "import decimal as _decimal",
    "_t": "import typing as _t",
    "_uuid": "import uuid as _uuid",
    "_pydantic": "import pydantic as _pydantic",
    "_te": "import typing_extensions as _te",
}
# The attributes of pydantic's BaseModel. Written out, so that the output does not vary with its version.
MODEL_ATTRIBUTES = """
    construct copy dict from_orm json mro parse_file parse_obj parse_raw register schema schema_json
    update_forward_refs validate model_computed_fields model_config model_construct model_copy model_dump
    model_dump_json model_extra model_fields model_fields_set model_json_schema model_parametrized_name
    model_post_init model_rebuild model_validate model_validate_json model_validate_strings
""".split()  # noqa: SIM905


def literal(value: object) -> str:
    if isinstance(value, str):
        return json.dumps(value) if value.isascii() else ascii(value)
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{literal(key)}: {literal(item)}' for key, item in value.items())}}}"
    return f'float("{value}")' if isinstance(value, float) and value - value != 0 else repr(value)


def docstring(text: str) -> list[str]:
    lines = [line.replace("\\", "\\\\").replace('"', '\\"') for line in comment_lines(text)]
    return ['"""' + "\n".join(lines) + ('\n"""' if len(lines) > 1 else '"""')] if lines else []


def block(head: str, body: list[str], gap: str = "\n") -> str:
    return f"{head}:\n" + indent(gap.join(body or ["pass"]), "    ")


def module(description: str, parts: list[str], siblings: str) -> str:
    body = "\n\n\n".join(parts)
    imports = "\n".join(line for name, line in _IMPORTS.items() if re.search(rf"\b{name}\.", body))
    head = [
        f'"""{description}"""',
        "from __future__ import annotations",
        imports,
        f"from . import {siblings}",
    ]
    return "\n\n".join(filter(None, head)) + f"\n\n\n{body}\n"


def input_names(record: Record) -> dict[str, str]:
    return assign((field.name for field in record.fields), snake_case)


@dataclass(frozen=True)
class Annotator:
    definitions: Definitions
    is_input: bool
    prefix: str = ""
    """What goes before the name of a definition."""
    shadowed: Collection[str] = ()
    """The names that the enclosing class defines."""
    tolerant: bool = False
    """Whether to let in values that a later server may add."""
    models: Collection[str] = ()
    """The records that an input may take as a model too, since results hold them."""

    def __call__(self, shape: Shape) -> str:
        match shape:
            case Scalar("any"):
                return "_t.Any"
            case Scalar("null"):
                return "None"
            case Scalar(kind, format):
                return _FORMATS.get(format or "") or self._builtin(_BUILTINS[kind])
            case Choice(values):
                return self._open(f"_t.Literal{literal(list(values))}")
            case ListOf(item):
                return f"{self._builtin('list')}[{self(item)}]"
            case TupleOf(items):
                return f"{self._builtin('tuple')}[{', '.join(map(self, items))}]"
            case MapOf(value):
                mapping = "_abc.Mapping" if self.is_input else self._builtin("dict")
                return f"{mapping}[{self._builtin('str')}, {self(value)}]"
            case OneOf():
                return self._union(shape)
            case Named(name):
                if name in self.models and isinstance(self.definitions[name], Record):
                    return f"{self.prefix}{name} | _models.{name}"
                opens = isinstance(self.definitions[name], Alias)
                return self._open(self.prefix + name) if opens else self.prefix + name

    def _union(self, union: OneOf) -> str:
        options = [option for option in union.options if option != NULL]
        # The members are exact, or the first would take every value.
        member = replace(self, tolerant=False) if len(options) > 1 else self
        texts = list(map(member, options))
        if not self.is_input:
            # pydantic reads a date as a datetime and a time as a timedelta, so the narrower type goes first.
            texts.sort(key=lambda text: text not in ("_dt.date", "_dt.time"))
            if "_dt.datetime" in texts:
                texts = ["_results.Day" if text == "_dt.date" else text for text in texts]
        if self.is_input and {Scalar("number"), Scalar("string")} <= set(options):
            # This is how pydantic describes a Decimal.
            texts.append("_decimal.Decimal")
        text = " | ".join(dict.fromkeys(texts))
        text = self._open(text) if len(options) > 1 else text
        return f"{text} | None" if NULL in union.options else text

    def _open(self, text: str) -> str:
        return f"_results.Open[{text}]" if self.tolerant else text

    def _builtin(self, name: str) -> str:
        return f"_builtins.{name}" if name in self.shadowed else name


def inputs_module(definitions: Definitions, names: list[str], models: list[str]) -> str:
    annotate = Annotator(definitions, is_input=True, models=models)
    parts = []
    for name in names:
        definition = definitions[name]
        if isinstance(definition, Alias):
            parts.append(_alias(name, definition, annotate))
            continue
        local = input_names(definition)
        within = replace(annotate, shadowed=local.values())
        body = docstring(definition.description)
        for field in definition.fields:
            text = within(field.shape)
            text = text if field.required_in_input else f"_t.NotRequired[{text}]"
            body += [f"{local[field.name]}: {text}", *docstring(field.description)]
        parts.append(block(f"class {name}(_t.TypedDict)", body))
    return module(
        "What calls take. A key that is left out is not sent; None is sent as null.",
        parts,
        "models as _models",
    )


def models_module(definitions: Definitions, names: list[str], tags: set[tuple[str, str]]) -> str:
    annotate = Annotator(definitions, is_input=False, tolerant=True)
    parts = []
    for name in names:
        definition = definitions[name]
        if isinstance(definition, Alias):
            # It is opened where it is used, since it may be a tag or a member of a union.
            is_container = isinstance(definition.shape, ListOf | MapOf | TupleOf)
            parts.append(_alias(name, definition, replace(annotate, tolerant=is_container)))
            continue
        local = assign((field.name for field in definition.fields), snake_case, MODEL_ATTRIBUTES)
        body = docstring(definition.description)
        for field in definition.fields:
            within = replace(annotate, shadowed=local.values(), tolerant=(name, field.name) not in tags)
            body += [_model_field(local[field.name], field, within), *docstring(field.description)]
        parts.append(block(f"class {name}(_results.Model)", body))
    return module("What calls return.", parts, "_results")


def _model_field(name: str, field: Field, annotate: Annotator) -> str:
    shape = field.shape
    options = [f"alias={literal(field.name)}"] if name != field.name else []
    if not field.required and field.has_default and field.default is not None:
        options += [f"default={literal(field.default)}", "validate_default=True"]
    elif not field.required:
        shape = one_of([shape, NULL])
        options.append("default=None")
    return f"{name}: {annotate(shape)}" + (f" = _pydantic.Field({', '.join(options)})" if options else "")


def _alias(name: str, alias: Alias, annotate: Annotator) -> str:
    line = f'{name} = _te.TypeAliasType("{name}", {annotate(alias.shape)!r})'
    return "\n".join([line, *docstring(alias.description)])
