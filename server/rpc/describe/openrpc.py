"""The OpenRPC document, made from the declarations."""

import json
from collections.abc import Iterable
from typing import Any

from schemas.errors import ERRORS, LISTED_REASONS, ErrorKind, kind_of
from server.rpc.app import App
from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.events import openrpc_events
from server.rpc.describe.examples import Schema, example_of
from server.rpc.operator_rights import scopes_needed
from server.rpc.procedure import Procedure

LOCAL_URL = "http://127.0.0.1:8080"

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
    -32603: ("ServerError", "The server, or something that it depends on, failed."),
}


def build_document(
    procedures: Iterable[Procedure], app: App | None = None, *, for_operator: bool = False
) -> dict[str, Any]:
    schemas = ApiSchemas(procedures, app)
    listed = schemas.procedures
    of_admission = _OF_AN_OPERATORS_CALL if for_operator else _OF_A_KEYED_CALL
    methods = [_method(each, schemas, of_admission) for each in listed]
    if for_operator:
        for method, procedure in zip(methods, listed, strict=True):
            method["x-operator-scopes"] = list(scopes_needed(procedure))
    raised = {str(reason): kind_of(reason) for each in listed for reason in each.errors}
    reasons = {
        name: kind for name, kind in ERRORS.items() if name in raised or name not in LISTED_REASONS
    } | raised
    events = openrpc_events(schemas)
    return {
        "openrpc": "1.3.2",
        "info": _info(app or App(), for_operator),
        "servers": [_server(app or App(), for_operator)],
        "methods": methods,
        **({"x-events": events} if events else {}),
        "components": {
            "schemas": schemas.referenced_by([methods, events]),
            "errors": _error_components(reasons),
        },
    }


def _server(app: App, for_operator: bool) -> dict[str, str]:
    url = (app.base_url or LOCAL_URL).rstrip("/") + ("/operator/rpc" if for_operator else "/rpc")
    return {"name": app.title if app.base_url else "local", "url": url}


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
        return info | {"title": f"{app.title} operator", "description": description, "x-operator": True}
    if app.key_prefix != App.key_prefix:
        info["x-key-prefix"] = app.key_prefix
    if not app.require_organization_header:
        info["description"] = "Send X-API-Key with every call."
        info["x-organization-optional"] = True
    if app.scopes is not None:
        info["x-scopes"] = dict(app.scopes)
    return info


def render(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _method(procedure: Procedure, schemas: ApiSchemas, of_admission: tuple[str, ...]) -> Schema:
    taken, result = schemas.inputs[procedure.name], schemas.results[procedure.name]
    fields, definitions = schemas.as_one_object(taken), schemas.definitions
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
        **({"x-frequent": True} if procedure.frequent else {}),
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
