"""The OpenRPC document, made from the declarations."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from pydantic import PydanticInvalidForJsonSchema, TypeAdapter
from pydantic.alias_generators import to_pascal
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode
from pydantic_core.core_schema import ModelSchema

from schemas.errors import ERRORS, LISTED_REASONS, ErrorKind, kind_of
from server.rpc.app import App
from server.rpc.examples import Schema, example_of
from server.rpc.procedure import Procedure

_REFERENCE = re.compile(r'"#/components/schemas/([^"]+)"')
# "tenantrpc__" in the wheel, which nests our packages, and "" in a checkout.
_PREFIX = __name__.partition("server.")[0].replace(".", "__")
_OF_CHAT = ("personaId", "maxKeysPerPersona", "monthlyMessageLimit", "messageCount")
_OF_ANY_CALL = ("INVALID_INPUT", "INTERNAL")
_OF_A_KEYED_CALL = ("AUTH_INVALID_KEY", "ORG_MISMATCH", "RATE_LIMIT_EXCEEDED")
_OF_AN_OPERATORS_CALL = ("AUTH_INVALID_KEY", "IP_NOT_ALLOWED")

# A method may list each JSON-RPC code once, so the reasons that share a code share an entry.
_ERROR_ENTRIES = {
    -32602: ("InvalidInput", "The input is not valid; `data.issues` names each field."),
    -32600: ("InvalidRequest", "The request is not a valid call."),
    -32700: ("ParseError", "The request is not valid JSON."),
    -32001: ("Unauthorized", "The key is missing, wrong, revoked, disabled or expired."),
    -32003: ("Forbidden", "The caller may not do this; `data.reason` says why."),
    -32601: ("MethodNotFound", "There is no such procedure."),
    -32004: ("NotFound", "There is no such thing in the caller's organization."),
    -32005: ("MethodNotSupported", "The procedure cannot be called this way."),
    -32009: ("Conflict", "The present state does not allow this; `data.reason` says why."),
    -32013: ("PayloadTooLarge", "The request is too large."),
    -32029: ("TooManyRequests", "A limit is used up; `data.limitedBy` says whose, and `data.reason` which."),
    -32603: ("ServerError", "The server, its storage or its model failed."),
}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        # SDK generators turn property titles into type names, which then collide.
        return False

    def function_plain_schema(self, schema: Any) -> Schema:
        try:
            return super().function_plain_schema(schema)
        except PydanticInvalidForJsonSchema:
            return {}  # A plain validator, whose serializer has no return annotation, may give any JSON.

    def model_fields_schema(self, schema: Any) -> Schema:
        try:
            return super().model_fields_schema(schema)
        except PydanticInvalidForJsonSchema:
            # pydantic names the type that it cannot describe, but not the field.
            for name, field in schema["fields"].items():
                try:
                    self.generate_inner(field)
                except PydanticInvalidForJsonSchema as error:
                    place = f"{schema.get('model_name')}.{name}"
                    raise PydanticInvalidForJsonSchema(f"{place}: {error.message}") from None
            raise

    def normalize_name(self, name: str) -> str:
        return super().normalize_name(re.sub(r"^Page\[(\w+)\]$", r"\1Page", name))


class _ChatlessGenerator(_Generator):
    """Leaves the fields that only chat uses out of the built-in models. The server still takes them."""

    def model_schema(self, schema: ModelSchema) -> Schema:
        described = super().model_schema(schema)
        if schema["cls"].__module__.replace(".", "__").startswith(f"{_PREFIX}schemas__"):
            fields = described.get("properties", {})
            described["properties"] = {name: each for name, each in fields.items() if name not in _OF_CHAT}
            if "required" in described:
                described["required"] = [name for name in described["required"] if name not in _OF_CHAT]
        return described


def build_document(
    procedures: Iterable[Procedure], app: App | None = None, *, for_operator: bool = False
) -> dict[str, Any]:
    has_chat = not app or app.builtins is None or bool({"chat", "persona", "sources"} & {*app.builtins})
    listed = [procedure for procedure in procedures if not procedure.name.startswith("rpc.")]
    shapes: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = []
    for procedure in listed:
        shapes.append((procedure.name, "validation", TypeAdapter(procedure.input)))
        shapes.append((procedure.name, "serialization", procedure.output))
    schemas, hoisted = TypeAdapter.json_schemas(
        shapes,
        ref_template="#/components/schemas/{model}",
        schema_generator=_Generator if has_chat else _ChatlessGenerator,
    )
    names = _plain_names(hoisted["$defs"])
    schemas = {shape: _renamed(schema, names) for shape, schema in schemas.items()}
    definitions: dict[str, Schema] = {
        names[name]: {**_renamed(body, names), "title": names[name]}
        for name, body in hoisted["$defs"].items()
    }
    for body in definitions.values():
        _require_discriminators(body, definitions)
    methods = [
        _method(
            each,
            schemas[each.name, "validation"],
            schemas[each.name, "serialization"],
            definitions,
            _OF_AN_OPERATORS_CALL if for_operator else _OF_A_KEYED_CALL,
        )
        for each in listed
    ]
    raised = {str(reason): kind_of(reason) for each in listed for reason in each.errors}
    reasons = {
        name: kind for name, kind in ERRORS.items() if name in raised or name not in LISTED_REASONS
    } | raised
    return {
        "openrpc": "1.3.2",
        "info": _info(app or App(), for_operator),
        "servers": [
            {"name": "local", "url": f"http://127.0.0.1:8080{'/operator' if for_operator else ''}/rpc"}
        ],
        "methods": methods,
        "components": {"schemas": _referenced(methods, definitions), "errors": _error_components(reasons)},
    }


def _info(app: App, for_operator: bool) -> dict[str, Any]:
    info: dict[str, Any] = {
        "title": app.title,
        "version": app.version,
        "description": "Send X-API-Key and X-Organization-ID with every call.",
    }
    # Our licence says nothing about somebody else's product.
    if app.title == App.title:
        info["license"] = {"name": "MIT"}
    if for_operator:
        description = "Send an operator key in X-API-Key with every call, and no X-Organization-ID."
        info |= {"title": f"{app.title} operator", "description": description, "x-operator": True}
    elif app.scopes is not None:
        info["x-scopes"] = dict(app.scopes)
    return info


def _plain_names(definitions: Iterable[str]) -> dict[str, str]:
    """Give each model a readable name that no other has.

    pydantic tells two models of one name apart by module path. A built-in one keeps its own name.
    """
    names = {name: name for name in definitions}
    for name in names:
        *modules, model = name.split("__")
        if modules:
            plain = model if name.startswith(f"{_PREFIX}schemas__") else to_pascal(modules[-1]) + model
            names[name] = name.removeprefix(_PREFIX) if plain in names.values() else plain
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


def _require_discriminators(schema: Any, definitions: dict[str, Schema]) -> None:
    """Say that a tagged union needs its tag, even where a member gives the tag a default.

    It is said on the union, since the member may also be used alone, where the default does apply.
    """
    children = schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
    for child in children:
        _require_discriminators(child, definitions)
    match schema:
        case {"discriminator": {"propertyName": str(tag)}, "oneOf": list(members)} if isinstance(
            schema, dict
        ):
            if any(tag not in _resolved(each, definitions).get("required", ()) for each in members):
                schema["required"] = [tag]


def _resolved(schema: Schema, definitions: dict[str, Schema]) -> Schema:
    while "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    return schema


def _params_of(taken: Schema, definitions: dict[str, Schema]) -> Schema:
    """The input as one object. For a RootModel of a union, that has the fields of all its members."""
    schema = _resolved(taken, definitions)
    members = [_params_of(each, definitions) for each in schema.get("oneOf") or schema.get("anyOf", ())]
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


def render(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _method(
    procedure: Procedure,
    taken: Schema,
    result: Schema,
    definitions: dict[str, Schema],
    of_admission: tuple[str, ...],
) -> Schema:
    fields = _params_of(taken, definitions)
    example = procedure.example or example_of(taken, definitions)
    example = example if isinstance(example, dict) else {}
    reasons = (*_OF_ANY_CALL, *(() if procedure.public else of_admission), *procedure.errors)
    reasons += ("RATE_LIMIT_EXCEEDED",) if procedure.address_limit else ()
    limit = procedure.address_limit
    is_cut = procedure.is_built_in and len(fields.get("properties", {})) < len(procedure.input.model_fields)
    codes = {kind_of(reason).rpc_code for reason in reasons}
    return {
        "name": procedure.name,
        "summary": procedure.description.partition("\n\n")[0].replace("\n", " "),
        "description": procedure.description,
        "tags": [{"name": procedure.namespace}],
        "x-kind": procedure.kind,
        **({"x-resumable": procedure.resumable} if procedure.kind == "subscription" else {}),
        "x-scope": procedure.scope,
        "x-public": procedure.public,
        **({"x-address-limit": dict(zip(("max", "seconds"), limit, strict=True))} if limit else {}),
        "x-session-only": procedure.session_only,
        "x-cost": procedure.cost,
        "x-metered": procedure.metered,
        "x-reasons": list(map(str, procedure.errors)),
        # With a param left out, the others' positions are not the server's.
        "paramStructure": "by-name" if is_cut else "either",
        "params": [
            {
                "name": name,
                **({"description": schema["description"]} if "description" in schema else {}),
                "required": name in fields.get("required", ()),
                "schema": {keyword: value for keyword, value in schema.items() if keyword != "description"},
            }
            for name, schema in fields.get("properties", {}).items()
        ],
        "result": {"name": "result", "schema": result},
        "errors": [
            {"$ref": f"#/components/errors/{name}"}
            for code, (name, _) in _ERROR_ENTRIES.items()
            if code in codes
        ],
        "examples": [
            {
                "name": procedure.name,
                "params": [{"name": name, "value": value} for name, value in example.items()],
                "result": {"name": "result", "value": example_of(result, definitions)},
            }
        ],
    }


def _referenced(methods: list[Schema], definitions: dict[str, Schema]) -> dict[str, Schema]:
    """Return the definitions that the methods refer to.

    Input models are spread into params, so most of them are referred to by nothing.
    """
    found: dict[str, Schema] = {}
    unread: list[Any] = [methods]
    while unread:
        for name in _REFERENCE.findall(json.dumps(unread.pop())):
            if name not in found:
                found[name] = definitions[name]
                unread.append(found[name])
    return dict(sorted(found.items()))


def _error_components(reasons: dict[str, ErrorKind]) -> dict[str, Schema]:
    return {
        name: {
            "code": code,
            "message": message,
            "data": {
                "reasons": {
                    reason: {
                        "code": kind.code,
                        "httpStatus": kind.http_status,
                        "retryStrategy": kind.retry_strategy,
                        "message": kind.message,
                    }
                    for reason, kind in reasons.items()
                    if kind.rpc_code == code
                }
            },
        }
        for code, (name, message) in _ERROR_ENTRIES.items()
    }
