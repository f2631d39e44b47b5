"""Reading JSON Schemas as shapes. Constraints are left out: the server checks those."""

from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from server.settings import SetupError
from tenantrpc.sdk.names import pascal_case, unused
from tenantrpc.sdk.shapes import (
    ANY,
    NULL,
    Alias,
    Choice,
    Field,
    ListOf,
    MapOf,
    Named,
    OneOf,
    Record,
    Scalar,
    Shape,
    TupleOf,
    members_of,
    one_of,
    tags_of,
)

_COMPONENTS = "#/components/schemas/"
_KEYWORD_TYPES: dict[str, tuple[type, ...]] = {
    "$ref": (str,),
    "description": (str,),
    "format": (str,),
    "type": (str, list),
    **dict.fromkeys(["allOf", "anyOf", "oneOf", "enum", "required", "prefixItems"], (list,)),
    **dict.fromkeys(["properties", "patternProperties", "discriminator"], (dict,)),
}


class DocumentError(SetupError):
    def __init__(self, where: str, problem: str) -> None:
        super().__init__(f"The OpenRPC document cannot be read. At {where!a}: {problem}.")


class SchemaReader:
    """Collects `definitions`, whose names are distinct and fit to be class names."""

    def __init__(self, components: dict[str, Any]) -> None:
        self.definitions: dict[str, Record | Alias] = {}
        self._taken: set[str] = set()
        self._tagged_unions: list[tuple[Shape, Any]] = []
        # A name that needs no change gets it first.
        ordered = sorted(components, key=lambda name: (pascal_case(name) != name, name))
        self._names = {name: self._claim(name) for name in ordered}
        for component, name in self._names.items():
            where = f"components.schemas.{component}"
            schema = _checked(components[component], where)
            if "properties" in schema:
                self.definitions[name] = self._record(schema, name, where)
            else:
                shape = self.read(schema, f"{name}Value", where)
                self.definitions[name] = Alias(schema.get("description", ""), shape)
        for component, name in self._names.items():
            self._refuse_loop(Named(name), (), f"components.schemas.{component}")

    def define(self, wanted: str, definition: Record | Alias) -> Named:
        name = self._claim(wanted)
        self.definitions[name] = definition
        return Named(name)

    def require_discriminators(self) -> None:
        """Mark the fields that pick the members of the unions read so far.

        JSON Schema calls one optional if it has a default. Where a function picks the member, the schema
        names no field, so every field that tells the members apart is marked.
        """
        for union, named in self._tagged_unions:
            names = [named] if named else list(tags_of(union, self.definitions))
            for member in members_of(union, self.definitions):
                record = self.definitions[member]
                assert isinstance(record, Record)
                fields = (replace(f, is_discriminator=True) if f.name in names else f for f in record.fields)
                self.definitions[member] = replace(record, fields=tuple(fields))

    def read(self, schema: Any, hint: str, where: str) -> Shape:
        """Turn a schema into a shape.

        `hint` names an object that has no name of its own.
        """
        schema = _checked(schema, where)
        if "$ref" in schema:
            return self._referred(schema["$ref"], where)
        if "const" in schema or "enum" in schema:
            return _choice([schema["const"]] if "const" in schema else schema["enum"])
        if options := schema.get("anyOf") or schema.get("oneOf"):
            union = one_of(self.read(option, hint, where) for option in options)
            if "oneOf" in schema or "discriminator" in schema:
                self._tagged_unions.append((union, schema.get("discriminator", {}).get("propertyName")))
            return union
        if len(schema.get("allOf", ())) == 1:
            return self.read(schema["allOf"][0], hint, where)
        kinds = schema.get("type", ["object"] if "properties" in schema else [])
        kinds = [kinds] if isinstance(kinds, str) else kinds
        return one_of(self._of_kind(kind, schema, hint, where) for kind in kinds)

    def _of_kind(self, kind: Any, schema: dict[str, Any], hint: str, where: str) -> Shape:
        match kind:
            case "string":
                return Scalar("string", schema.get("format"))
            case "null" | "boolean" | "integer" | "number":
                return Scalar(kind)
            case "array":
                first = [self.read(item, f"{hint}Item", where) for item in schema.get("prefixItems", ())]
                if first and schema.get("minItems") == schema.get("maxItems") == len(first):
                    return TupleOf(tuple(first))
                return ListOf(one_of([*first, self.read(schema.get("items", {}), f"{hint}Item", where)]))
            case "object" if schema.get("properties"):
                return self.define(hint, self._record(schema, hint, where))
            case "object":
                values = list(schema.get("patternProperties", {}).values())
                if schema.get("additionalProperties"):
                    values.append(schema["additionalProperties"])
                return MapOf(one_of(self.read(value, f"{hint}Value", where) for value in values))
        raise DocumentError(where, f"{kind!a} is not a JSON Schema type")

    def _record(self, schema: dict[str, Any], hint: str, where: str) -> Record:
        fields = []
        for name, body in schema["properties"].items():
            body = _checked(body, f"{where}.{name}")
            shape = self.read(body, hint + pascal_case(name), f"{where}.{name}")
            required = name in schema.get("required", ())
            description = body.get("description", "")
            fields.append(Field(name, shape, description, required, "default" in body, body.get("default")))
        return Record(schema.get("description", ""), tuple(fields))

    def _referred(self, reference: str, where: str) -> Named:
        component = unquote(reference.removeprefix(_COMPONENTS)).replace("~1", "/").replace("~0", "~")
        if not reference.startswith(_COMPONENTS) or component not in self._names:
            raise DocumentError(where, f"{reference!a} is not one of the document's components.schemas")
        return Named(self._names[component])

    def _claim(self, wanted: str) -> str:
        return unused(pascal_case(wanted), self._taken)

    def _refuse_loop(self, shape: Shape, within: tuple[str, ...], where: str) -> None:
        if isinstance(shape, OneOf):
            for option in shape.options:
                self._refuse_loop(option, within, where)
        elif isinstance(shape, Named) and isinstance(alias := self.definitions[shape.name], Alias):
            if shape.name in within:
                raise DocumentError(where, "the schema is defined as itself")
            self._refuse_loop(alias.shape, (*within, shape.name), where)


def _checked(schema: Any, where: str) -> dict[str, Any]:
    if isinstance(schema, bool):
        return {}
    if not isinstance(schema, dict):
        raise DocumentError(where, "a schema must be an object")
    for keyword, types in _KEYWORD_TYPES.items():
        if keyword in schema and not isinstance(schema[keyword], types):
            raise DocumentError(where, f"`{keyword}` holds the wrong kind of value")
    return schema


def _choice(values: list[Any]) -> Shape:
    constants = tuple(value for value in values if isinstance(value, str | int))
    # Python has no literal type for a float, and neither language for an array or an object.
    others = [
        NULL if value is None else Scalar("number") if isinstance(value, float) else ANY
        for value in values
        if not isinstance(value, str | int)
    ]
    return one_of([Choice(constants), *others] if constants else others)
