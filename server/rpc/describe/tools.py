"""Procedures as MCP tools: which of them an agent may be offered, and how each is described."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import orjson
from pydantic import SecretBytes, SecretStr

from schemas.rewriting.core_schemas import Node, children_of, core_schema_of
from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.examples import Schema
from server.rpc.describe.tool_schemas import input_schema, output_schema
from server.rpc.procedure import Procedure

# A tool takes and gives objects, so any other value travels in a field of one.
_INPUT = "input"
_RESULT = "result"
_LONGEST_NAME = 64


@dataclass(frozen=True, slots=True)
class Tool:
    procedure: Procedure
    description: dict[str, orjson.Fragment]
    """Its entry in a list of tools, but for the name, encoded once for all callers."""
    wraps_input: bool
    wraps_result: bool

    def params_from(self, arguments: Any) -> Any:
        return arguments.get(_INPUT) if self.wraps_input and isinstance(arguments, dict) else arguments

    def content_from(self, result: Any) -> Any:
        return {_RESULT: result} if self.wraps_result else result


def portable_names(names: Collection[str]) -> dict[str, str]:
    """Map procedures' names to ones that every host takes: `tickets_create` for `tickets.create`.

    One that would be too long, or the same as another, ends in a hyphen and a hash of the procedure's name.
    """
    plain = {name: name.replace(".", "_") for name in names}
    uses = Counter(plain.values())

    def portable(name: str, spelling: str) -> str:
        if uses[spelling] == 1 and len(spelling) <= _LONGEST_NAME:
            return spelling
        suffix = f"-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        return spelling[: _LONGEST_NAME - len(suffix)] + suffix

    return {name: portable(name, spelling) for name, spelling in plain.items()}


def build_tools(schemas: ApiSchemas) -> dict[str, Tool]:
    """The tools by their procedures' names, for a caller that may call everything."""
    return {each.name: _tool(each, schemas) for each in schemas.procedures if not why_no_tool(each)}


def why_no_tool(procedure: Procedure) -> str | None:
    """Say why no agent is offered the procedure, whatever its key."""
    if procedure.kind == "subscription":
        return "is a subscription"
    output = core_schema_of(procedure.output)
    if procedure.returns_secret or any(map(_holds_secret, [output, *output.get("definitions", ())])):
        return "returns a secret"
    return None


def _holds_secret(node: Node) -> bool:
    """Whether a core schema has one of pydantic's secret types. A serializer may well reveal its value."""
    function = node.get("function")
    validator = function.get("function") if isinstance(function, dict) else None
    return (
        (isinstance(validator, type) and issubclass(validator, SecretStr | SecretBytes))
        # Secret[T] leaves no class in its schema, only functions that it has defined.
        or getattr(validator, "__qualname__", "").startswith("Secret.")
        or any(_holds_secret(child) for child, _ in children_of(node))
    )


def _tool(procedure: Procedure, schemas: ApiSchemas) -> Tool:
    taken, result = schemas.inputs[procedure.name], schemas.results[procedure.name]
    wraps_input, wraps_result = not schemas.is_object(taken), not schemas.is_object(result)
    # Some models' APIs refuse a union at the top of an input schema.
    taken = _in_a_field(_INPUT, taken) if wraps_input else schemas.as_one_object(taken)
    result = _in_a_field(_RESULT, result) if wraps_result else {**schemas.resolve(result), "type": "object"}
    description = {
        **({"description": procedure.description} if procedure.description else {}),
        "inputSchema": input_schema(taken, schemas),
        "outputSchema": output_schema(result, schemas),
        "annotations": {"readOnlyHint": procedure.kind == "query"},
    }
    # Not orjson: a bound or a default may be an integer past 64 bits.
    encoded = {
        name: orjson.Fragment(json.dumps(part, separators=(",", ":"))) for name, part in description.items()
    }
    return Tool(procedure, encoded, wraps_input, wraps_result)


def _in_a_field(name: str, schema: Schema) -> Schema:
    return {"type": "object", "properties": {name: schema}, "required": [name]}
