"""Refusing `/trpc/shipments.list?status=delivered`, which would otherwise run as if it had no input."""

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote_plus

import orjson

from schemas.errors import ApiError
from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.examples import Schema
from server.rpc.procedure import Procedure

# Those of tRPC's links and of EventSource libraries, in lower case.
_OF_THE_PROTOCOL = {"input", "batch", "connectionparams", "lasteventid", "last-event-id", "evs_last_event_id"}
_LONGEST_ADVICE = 1000
# As libraries write the members of a list: `tags[]` or `tags[0]`.
_INDEX = re.compile(r"\[[0-9]*\]$")


def stray_parameters(raw_query: str) -> dict[str, list[str]]:
    """Return the values of each parameter that is not the protocol's own. Most calls have none."""
    stray: dict[str, list[str]] = {}
    for name, _, value in (pair.partition("=") for pair in raw_query.split("&")):
        if name and name.lower() not in _OF_THE_PROTOCOL:
            stray.setdefault(_INDEX.sub("", unquote_plus(name)), []).append(unquote_plus(value))
    return stray


def refusal_of(
    stray: Mapping[str, list[str]],
    procedure: Procedure,
    params: Any,
    schemas: ApiSchemas,
    *,
    transformed: bool,
    by_post: bool,
) -> ApiError | None:
    """Return the error for parameters that are named as input fields, unless the input says the same."""
    taken = schemas.inputs.get(procedure.name)
    fields = schemas.as_one_object(taken).get("properties", {}) if taken else {}
    sent = params if isinstance(params, dict) else {}
    meant = {name: _meant(texts, fields[name], schemas) for name, texts in stray.items() if name in fields}
    ignored = {
        name for name, value in meant.items() if name not in sent or sent[name] not in (value, *stray[name])
    }
    nested = fields.keys() & {re.split(r"[.\[]", name)[0] for name in stray if name not in fields}
    if not (ignored or nested):
        return None
    whole = sent | meant
    cause = f"Input is one JSON value, so {', '.join(sorted(ignored | nested))} cannot be a query parameter."
    # Beside a body, ?input= would be ignored.
    if by_post or procedure.kind == "mutation":
        return ApiError("INVALID_REQUEST", f"{cause} Send it in the JSON body.")
    encoded = ""
    with contextlib.suppress(TypeError):
        encoded = quote(orjson.dumps({"json": whole} if transformed else whole), safe=":,")
    # pydantic marks its secret types so.
    holds_secret = '"writeOnly": true' in json.dumps(schemas.self_contained(fields))
    if nested or holds_secret or not 0 < len(encoded) <= _LONGEST_ADVICE:
        return ApiError("INVALID_REQUEST", f"{cause} Send it in ?input=, as URL-encoded JSON.")
    return ApiError("INVALID_REQUEST", f"{cause} Send ?input={encoded}")


def _meant(texts: list[str], schema: Schema, schemas: ApiSchemas) -> Any:
    """A parameter that is repeated adds to a list, and replaces anything else."""
    values = [_typed(text, schema, schemas) for text in texts]
    is_list = all(isinstance(each, list) for each in values)
    return [item for each in values for item in each] if is_list else values[-1]


def _typed(text: str, schema: Schema, schemas: ApiSchemas, *, is_item: bool = False) -> Any:
    """Return the JSON value that `text` most likely stands for in a field."""
    schema = schemas.resolve(schema)
    members = [schemas.resolve(each) for each in schema.get("anyOf", [schema])]
    if any(each.get("type") == "string" for each in members):
        return text
    items = next((each.get("items", {}) for each in members if each.get("type") == "array"), None)
    if items is not None and not (is_item or text.startswith("[")):
        return [_typed(each, items, schemas, is_item=True) for each in text.split(",")]
    try:
        return orjson.loads(text)
    except ValueError:
        return text
