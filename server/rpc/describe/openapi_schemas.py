"""An API's schemas, reworded where OpenAPI's client generators would misread them or give up."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from server.rpc.describe.api_schemas import references_in
from server.rpc.describe.examples import Schema

_HOLD_ONE = ("items", "additionalProperties", "propertyNames", "contains", "contentSchema", "not")
_HOLD_A_LIST = ("anyOf", "oneOf", "allOf", "prefixItems")
_HOLD_BY_NAME = ("properties", "patternProperties", "$defs")


class Names:
    """Hands out names that stay different once a generator has changed their case and punctuation."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(map(_folded, taken))

    def claim(self, wanted: str) -> str:
        name, count = wanted, 1
        while _folded(name) in self._taken:
            count += 1
            name = f"{wanted}{count}"
        self._taken.add(_folded(name))
        return name


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def reword_definitions(definitions: dict[str, Schema]) -> dict[str, Schema]:
    """Do `reword` for each definition, and give a unique title to every type that becomes a class."""
    names = Names()
    titles = {name: names.claim(name) for name in definitions}

    def titled(schema: Schema, parent: str, step: str) -> Schema:
        # A field's enum or object is named after its model and itself, as `TicketStatus` may be already.
        if "enum" in schema or schema.get("type") == "object":
            wanted = schema.get("title", step)
            title = names.claim(parent + wanted).removeprefix(parent)
            return schema if title == wanted else {**schema, "title": title}
        if isinstance(schema.get("items"), dict):
            return {**schema, "items": titled(schema["items"], parent, f"{step}Item")}
        return schema

    def reworded(name: str) -> Schema:
        body = reword(_without_loops(definitions[name], definitions, name))
        body = map_subschemas(body, lambda child, step: titled(child, titles[name], step))
        return {**body, "title": titles[name]}

    return {name: reworded(name) for name in definitions}


def reword(schema: Schema) -> Schema:
    """Copy a schema. Every value that fits it fits the copy."""
    schema = map_subschemas(schema, lambda child, _: reword(child))
    if "enum" in schema:
        _reword_enum(schema)
    # A generated client would send a default, so an update would overwrite the fields that it leaves out.
    if (default := schema.pop("default", None)) is not None:
        _note(schema, "Default", default)
    if schema.get("format") == "binary":
        del schema["format"]  # To OpenAPI that is a file. pydantic's bytes are text.
    if not all(isinstance(each, str) for each in schema.get("discriminator", {}).get("mapping", {}).values()):
        del schema["discriminator"]  # OpenAPI's cannot lead to a further union.
    return schema


def _reword_enum(schema: Schema) -> None:
    """A generator makes an enum a class, which needs integers alone, or texts that give different names."""
    values = [each for each in schema["enum"] if each is not None]
    kinds = set(map(type, values))
    if kinds not in ({int}, {str}):
        _note(schema, "One of", schema.pop("enum"))
    elif kinds == {str} and len(set(map(_folded, values))) < len(values):
        names = Names()
        schema["x-enum-varnames"] = [names.claim(_folded(each) or "value") for each in values]


def _note(schema: Schema, label: str, value: Any) -> None:
    text = json.dumps(value, ensure_ascii=False)
    schema["description"] = f"{schema.get('description', '')} {label}: `{text}`.".lstrip()


def _without_loops(schema: Schema, definitions: dict[str, Schema], name: str) -> Schema:
    """Allow any value where the type alias `name` holds itself. Generators can only make a model do that."""
    if "$ref" in schema and name in _aliases_in(schema, definitions):
        return {"description": f"A nested {schema['$ref'].rpartition('/')[2]}."}
    return map_subschemas(schema, lambda child, _: _without_loops(child, definitions, name))


def _aliases_in(schema: Schema, definitions: dict[str, Schema]) -> set[str]:
    """The definitions that `schema` leads to before it meets a model."""
    found: set[str] = set()
    unread = [schema]
    while unread:
        for name in references_in(unread.pop()):
            if name not in found and definitions[name].get("type") != "object":
                found.add(name)
                unread.append(definitions[name])
    return found


def map_subschemas(schema: Schema, change: Callable[[Schema, str], Schema]) -> Schema:
    """Copy `schema`, with `change(child, step)` in place of each child. `step` is its name or its keyword."""

    def changed(child: Any, step: str) -> Any:
        return change(child, step) if isinstance(child, dict) else child

    copied = dict(schema)
    for keyword, held in schema.items():
        if keyword in _HOLD_ONE:
            copied[keyword] = changed(held, keyword)
        elif keyword in _HOLD_A_LIST:
            copied[keyword] = [changed(each, keyword) for each in held]
        elif keyword in _HOLD_BY_NAME:
            copied[keyword] = {name: changed(each, name) for name, each in held.items()}
    return copied
