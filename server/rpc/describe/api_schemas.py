"""The JSON Schemas of an API's inputs and results, which OpenRPC, OpenAPI and MCP all publish."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter
from pydantic.alias_generators import to_pascal
from pydantic.json_schema import JsonSchemaMode

from server.rpc.app import App
from server.rpc.describe.examples import Schema
from server.rpc.describe.left_out import unused_fields
from server.rpc.describe.model_names import overridden_names
from server.rpc.describe.schema_generators import PACKAGE_PREFIX, generator_for
from server.rpc.procedure import Procedure

_REFERENCE = re.compile(r'"#/components/schemas/([^"]+)"')
# An event may have the name of a procedure.
_EVENT = "event "


class ApiSchemas:
    """Each procedure's input and result by its name, and the definitions that those refer to."""

    def __init__(self, procedures: Iterable[Procedure], app: App | None, *, cautious: bool = False) -> None:
        """`cautious` leaves out what a result could break: its bounds, and types that are only assumed."""
        self.app = app or App()
        unused = unused_fields(self.app)
        self.procedures = [procedure for procedure in procedures if not procedure.name.startswith("rpc.")]
        shapes: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = []
        for procedure in self.procedures:
            shapes.append((procedure.name, "validation", TypeAdapter(procedure.input)))
            shapes.append((procedure.name, "serialization", procedure.output))
        shapes += [(_EVENT + each.name, "serialization", TypeAdapter(each.model)) for each in self.app.events]
        overridden = overridden_names([shape.core_schema for _, _, shape in shapes])
        schemas, hoisted = TypeAdapter.json_schemas(
            shapes,
            ref_template="#/components/schemas/{model}",
            schema_generator=generator_for(unused_fields=unused, cautious=cautious, overridden=overridden),
        )
        definitions = hoisted.get("$defs", {})
        names = _plain_names(definitions)
        self.inputs: dict[str, Schema] = {}
        self.results: dict[str, Schema] = {}
        for (name, mode), schema in schemas.items():
            (self.inputs if mode == "validation" else self.results)[name] = _renamed(schema, names)
        self.payloads = {each.name: self.results.pop(_EVENT + each.name) for each in self.app.events}
        """The data of each event that the app declares."""
        self.definitions: dict[str, Schema] = {
            names[name]: {**_renamed(body, names), "title": names[name]} for name, body in definitions.items()
        }
        self._require_discriminators(self.definitions)

    def resolve(self, schema: Schema) -> Schema:
        while "$ref" in schema:
            schema = self.definitions[schema["$ref"].rpartition("/")[2]]
        return schema

    def is_object(self, schema: Schema) -> bool:
        """Whether every value that fits is a JSON object."""
        schema = self.resolve(schema)
        members = schema.get("oneOf") or schema.get("anyOf")
        return all(map(self.is_object, members)) if members else schema.get("type") == "object"

    def as_one_object(self, taken: Schema) -> Schema:
        """An input as one object. For a RootModel of a union, that has the fields of all its members."""
        schema = self.resolve(taken)
        members = [self.as_one_object(each) for each in schema.get("oneOf") or schema.get("anyOf", ())]
        if not members:
            return schema
        choices: dict[str, list[Schema]] = {}
        for name, field in (item for member in members for item in member.get("properties", {}).items()):
            if field not in choices.setdefault(name, []):
                choices[name].append(field)
        common = [name for name in choices if all(name in member.get("required", ()) for member in members)]
        return {
            "type": "object",
            "properties": {
                name: each[0] if len(each) == 1 else {"anyOf": each} for name, each in choices.items()
            },
            "required": list(dict.fromkeys([*schema.get("required", ()), *common])),
        }

    def referenced_by(self, part: Any) -> dict[str, Schema]:
        """The definitions that part of a document refers to, directly or through others."""
        found: dict[str, Schema] = {}
        unread = [part]
        while unread:
            for name in references_in(unread.pop()):
                if name not in found:
                    found[name] = self.definitions[name]
                    unread.append(found[name])
        return dict(sorted(found.items()))

    def self_contained(self, schema: Schema) -> Schema:
        """Copy `schema`, with the definitions that it needs under its own `$defs`."""
        definitions = self.referenced_by(schema)
        text = json.dumps({**schema, "$defs": definitions} if definitions else schema)
        copied: Schema = json.loads(_REFERENCE.sub(r'"#/$defs/\1"', text))
        return copied

    def _require_discriminators(self, schema: Any) -> None:
        """Say that a tagged union needs its tag, even where a member gives the tag a default.

        It is said on the union, since the member may also be used alone, where the default does apply.
        """
        children = schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
        for child in children:
            self._require_discriminators(child)
        match schema:
            case {"discriminator": {"propertyName": str(tag)}, "oneOf": list(members)} if isinstance(
                schema, dict
            ):
                if any(tag not in self.resolve(each).get("required", ()) for each in members):
                    schema["required"] = [tag]


def references_in(part: Any) -> list[str]:
    """The names of the definitions that part of a document refers to."""
    return _REFERENCE.findall(json.dumps(part))


def _plain_names(definitions: Iterable[str]) -> dict[str, str]:
    """Give each model a readable name that no other has.

    pydantic tells two models of one name apart by module path. A built-in one keeps its name, unless the app
    has overridden it.
    """
    names = {name: name for name in definitions}
    for name in names:
        *modules, model = name.split("__")
        if modules:
            plain = model if name.startswith(f"{PACKAGE_PREFIX}schemas__") else to_pascal(modules[-1]) + model
            names[name] = name.removeprefix(PACKAGE_PREFIX) if plain in names.values() else plain
    return names


def _renamed(schema: Schema, names: dict[str, str]) -> Schema:
    text = _REFERENCE.sub(
        lambda found: f'"#/components/schemas/{names.get(found[1], found[1])}"', json.dumps(schema)
    )
    renamed: Schema = json.loads(text, object_hook=_without_infinities)
    return renamed


def _without_infinities(schema: Schema) -> Schema:
    """Drop a default or a bound that JSON has no number for."""
    return {name: value for name, value in schema.items() if _is_finite(value)}


def _is_finite(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)
