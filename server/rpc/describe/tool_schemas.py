"""A tool's schemas, in the part of JSON Schema that MCP's hosts and clients read alike."""

from collections.abc import Callable

from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.examples import Schema

# The keywords that hold one schema, a list of them, and schemas by name.
_ONE = ("items", "additionalProperties", "propertyNames", "contentSchema", "contains", "not")
_LISTED = ("prefixItems", "anyOf", "oneOf", "allOf")
_NAMED = ("properties", "patternProperties", "$defs")


def input_schema(schema: Schema, schemas: ApiSchemas) -> Schema:
    """Write out every model in place, but for recursive ones. Some hosts do not follow a `$ref`."""

    def inline(node: Schema) -> Schema:
        name = node.get("$ref", "").rpartition("/")[2]
        if name and name not in schemas.referenced_by(schemas.definitions[name]):
            beside = {keyword: held for keyword, held in node.items() if keyword != "$ref"}
            return inline(schemas.definitions[name] | beside)
        # It is OpenAPI's keyword, and holds references. Each member's tag is a constant anyway.
        return {keyword: held for keyword, held in node.items() if keyword != "discriminator"}

    return _rewritten(schemas.self_contained(_rewritten(schema, inline)), _with_items)


def output_schema(schema: Schema, schemas: ApiSchemas) -> Schema:
    """Leave out what a proper result may break, since a client throws away one that does not fit.

    pydantic writes a time with no zone and a duration with a fraction, which their formats forbid. A value
    may fit two members of a union whose tag is not written, and a subclass may add fields to a closed model.
    """

    def loosen(node: Schema) -> Schema:
        kept = {
            "anyOf" if keyword == "oneOf" else keyword: held
            for keyword, held in node.items()
            if keyword not in ("format", "discriminator")
            and (keyword, held) != ("additionalProperties", False)
        }
        return _with_items(kept)

    return _rewritten(schemas.self_contained(schema), loosen)


def _with_items(node: Schema) -> Schema:
    """Give an array `items` that every member fits. Older drafts know no `prefixItems`, and go by that."""
    if node.get("type") != "array":
        return node
    members = [*node.get("prefixItems", ()), *([node["items"]] if "items" in node else ())]
    distinct = [each for at, each in enumerate(members) if each not in members[:at]] or [{}]
    return node | {"items": distinct[0] if len(distinct) == 1 else {"anyOf": distinct}}


def _rewritten(schema: Schema, change: Callable[[Schema], Schema]) -> Schema:
    """Apply `change` from the top down. A default or an example is never taken for a schema."""
    if not isinstance(schema, dict):
        return schema
    changed = dict(change(schema))
    for keyword, held in changed.items():
        if keyword in _ONE:
            changed[keyword] = _rewritten(held, change)
        elif keyword in _LISTED:
            changed[keyword] = [_rewritten(each, change) for each in held]
        elif keyword in _NAMED:
            changed[keyword] = {name: _rewritten(each, change) for name, each in held.items()}
    return changed
