"""A tool's schemas, in the part of JSON Schema that MCP's hosts and clients read alike."""

from collections.abc import Callable

from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.examples import Schema
from server.rpc.describe.openapi_schemas import map_subschemas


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
    return map_subschemas(change(schema), lambda child, _: _rewritten(child, change))
