"""Example values, made from a JSON Schema."""

import json
from typing import Any

Schema = dict[str, Any]

_BY_FORMAT = {
    "date-time": "2030-01-31T09:00:00.000Z",
    "date": "2030-01-31",
    "uuid": "8f14e45f-ceea-467f-a0e6-1c2b3d4e5f60",
    "uuid4": "8f14e45f-ceea-467f-a0e6-1c2b3d4e5f60",
    "time": "09:00:00",
    "duration": "PT1H",
    "base64": "dGV4dA==",
    "base64url": "dGV4dA==",
    "email": "someone@example.com",
    "uri": "https://example.com/",
    "ipv4": "192.0.2.1",
    "ipv6": "2001:db8::1",
    "ipvanyaddress": "192.0.2.1",
}


def example_of(schema: Schema, definitions: dict[str, Schema], within: tuple[str, ...] = ()) -> Any:
    """The smallest value that fits: required fields only, and null where that is allowed."""
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return None if name in within else example_of(definitions[name], definitions, (*within, name))
    for keyword in ("examples", "enum"):
        if schema.get(keyword):
            return schema[keyword][0]
    if "const" in schema:
        return schema["const"]
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        # A null inside a result is ordinary; one that stands for an id or a name teaches nothing.
        if {"type": "null"} in choices and not choices[0].get("examples"):
            return None
        example = example_of(choices[0], definitions, within)
        if isinstance(example, dict) and (tags := schema.get("discriminator")):
            # A tag with a default is not among its member's required fields.
            member = definitions.get(choices[0].get("$ref", "").rpartition("/")[2], {})
            if tag := member.get("properties", {}).get(tags["propertyName"]):
                example[tags["propertyName"]] = example_of(tag, definitions, within)
        return example
    match schema.get("type"):
        case "object":
            fields = schema.get("properties", {})
            return {
                name: example_of(fields[name], definitions, within) for name in schema.get("required", [])
            }
        case "array" if "prefixItems" in schema:
            return [example_of(item, definitions, within) for item in schema["prefixItems"]]
        case "string" if "contentSchema" in schema:
            return json.dumps(example_of(schema["contentSchema"], definitions, within))
        case "array":
            item = example_of(schema.get("items", {}), definitions, within)
            return [] if item is None else [item] * max(1, schema.get("minItems", 1))
        case "string":
            return _BY_FORMAT.get(schema.get("format", ""), "text")
        case "integer" | "number":
            return max(schema.get("minimum", 1), schema.get("exclusiveMinimum", 0) + 1)
        case "boolean":
            return schema.get("default", True)
    return None
