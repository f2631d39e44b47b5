"""The OpenAPI document for `POST /trpc/<procedure>`, made from the OpenRPC methods and their schemas."""

from typing import Any

from schemas.errors import kind_of
from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.events import openapi_webhooks
from server.rpc.describe.examples import Schema
from server.rpc.describe.openapi_parts import HEADERS, IDEMPOTENCY_KEY, SECURITY_SCHEMES, error_schema
from server.rpc.describe.openapi_schemas import Names, reword, reword_definitions
from server.rpc.procedure import Procedure

_DESCRIPTION = (
    "Each procedure is a POST whose body is its input. A result comes as `result.data`, and a refusal as "
    "`error`, under its own HTTP status. Send {} with every call that needs {}."
)
_OF_A_SUBSCRIPTION = (
    "Server-sent events, until the stream ends. The data of an unnamed event fits `x-event`. A refusal comes "
    "under this status too, as the event `serialized-error`. Read it with a client that streams."
)
_OF_A_SESSION = "For the dashboard. A key is refused with SESSION_REQUIRED."
_STATUSES_OF_ANY_CALL = (400, 413, 500, 503)
_STATUSES_OF_ADMISSION = (401, 403, 429)


def build_openapi(openrpc: dict[str, Any], schemas: ApiSchemas) -> dict[str, Any]:
    operation_ids, procedures = Names(), {each.name: each for each in schemas.procedures}
    methods = {method["name"]: method for method in openrpc["methods"]}
    paths = {
        f"/trpc/{name}": {"post": _operation(schemas, procedures[name], method, operation_ids.claim(name))}
        for name, method in methods.items()
    }
    webhooks = openapi_webhooks(schemas, operation_ids)
    definitions = reword_definitions(schemas.referenced_by([paths, webhooks]))
    error_name = Names(definitions).claim("ErrorReply")
    reasons = {
        name: kind["httpStatus"]
        for entry in openrpc["components"]["errors"].values()
        for name, kind in entry["data"]["reasons"].items()
    }
    needs_header = schemas.app.require_organization_header
    needed = ("a key and X-Organization-ID", "them") if needs_header else ("a key", "one")
    return {
        "openapi": "3.1.0",
        "info": {**openrpc["info"], "description": _DESCRIPTION.format(*needed)},
        "servers": [{"url": (schemas.app.base_url or "").rstrip("/") or "/"}],
        "paths": paths,
        **({"webhooks": webhooks} if webhooks else {}),
        "components": {
            "schemas": {**definitions, error_name: error_schema()},
            "responses": _error_responses(reasons, error_name),
            "parameters": {"IdempotencyKey": IDEMPOTENCY_KEY},
            "headers": HEADERS,
            "securitySchemes": SECURITY_SCHEMES,
        },
    }


def _operation(schemas: ApiSchemas, procedure: Procedure, method: Schema, operation_id: str) -> Schema:
    notes = [method["description"], _OF_A_SESSION if procedure.session_only else ""]
    is_repeatable = procedure.takes_idempotency_key
    return {
        "operationId": operation_id,
        "tags": [procedure.namespace],
        "summary": method["summary"],
        "description": "\n\n".join(filter(None, notes)),
        **{name: value for name, value in method.items() if name.startswith("x-")},
        "security": _security(method, list(procedure.scopes), schemas.app.require_organization_header),
        **({"parameters": [_component("parameters", "IdempotencyKey")]} if is_repeatable else {}),
        **_request_body(schemas, method),
        "responses": _responses(schemas, procedure, method),
    }


def _security(method: Schema, scopes: list[str], needs_header: bool) -> list[Schema]:
    if method["x-public"]:
        return []
    if method["x-session-only"]:
        return [{"Session": scopes}, {"SessionOverHttp": scopes}]
    alone = [{"ApiKey": scopes}, {"Bearer": scopes}]
    with_header = [{**each, "Organization": []} for each in alone]
    return with_header if needs_header else [*alone, *with_header]


def _request_body(schemas: ApiSchemas, method: Schema) -> Schema:
    taken = schemas.inputs[method["name"]]
    fields = schemas.resolve(taken)
    # A call with a cookie must say that it is JSON, which a client does only when it has a body.
    may_be_blank = fields.get("type") == "object" and not (fields.get("required") or method["x-session-only"])
    if may_be_blank and fields.get("properties") == {} and not fields.get("additionalProperties"):
        return {}
    content: Schema = {"schema": taken}
    if schemas.is_object(taken):
        content["example"] = {each["name"]: each["value"] for each in method["examples"][0]["params"]}
    return {"requestBody": {"required": not may_be_blank, "content": {"application/json": content}}}


def _responses(schemas: ApiSchemas, procedure: Procedure, method: Schema) -> Schema:
    result = reword(schemas.results[method["name"]])
    if procedure.kind == "subscription":
        events = {"text/event-stream": {"schema": {"type": "string"}, "x-event": result}}
        return {
            "200": {"description": _OF_A_SUBSCRIPTION, "headers": _headers(), "content": events},
            "default": _component("responses", "Error"),
        }
    reply = {"application/json": {"schema": _holding("result", _holding("data", result))}}
    headers = _headers(*(["Idempotent-Replayed"] if procedure.takes_idempotency_key else []))
    statuses = {*_STATUSES_OF_ANY_CALL, *(kind_of(reason).http_status for reason in procedure.errors)}
    if not procedure.public or procedure.session_only:
        statuses.update(_STATUSES_OF_ADMISSION)
    if procedure.address_limit:
        statuses.add(429)
    if procedure.takes_idempotency_key:
        statuses.add(409)  # A repeat under the same Idempotency-Key, while the first call runs.
    return {
        "200": {"description": "The result.", "headers": headers, "content": reply},
        **{str(status): _component("responses", f"Error{status}") for status in sorted(statuses)},
        "default": _component("responses", "Error"),
    }


def _error_responses(reasons: dict[str, int], error_name: str) -> Schema:
    def response(description: str) -> Schema:
        content = {"application/json": {"schema": _component("schemas", error_name)}}
        return {"description": description, "headers": _headers("Retry-After"), "content": content}

    responses = {"Error": response("Any other refusal.")}
    for status in sorted({*reasons.values()}):
        listed = ", ".join(f"`{name}`" for name, its_status in reasons.items() if its_status == status)
        responses[f"Error{status}"] = response(f"A refusal. `error.data.reason` is one of: {listed}.")
    return responses


def _headers(*more: str) -> Schema:
    always = [name for name in HEADERS if name.startswith("X-")]
    return {name: _component("headers", name) for name in (*always, *more)}


def _holding(name: str, schema: Schema) -> Schema:
    return {"type": "object", "properties": {name: schema}, "required": [name]}


def _component(kind: str, name: str) -> Schema:
    return {"$ref": f"#/components/{kind}/{name}"}
