"""The parts of the OpenAPI document that are the same for every app."""

from typing import get_args

from schemas.errors import RetryStrategy
from server.rpc.describe.examples import Schema

SECURITY_SCHEMES = {
    "ApiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key", "description": "An API key."},
    "Bearer": {"type": "http", "scheme": "bearer", "description": "An API key, as a bearer token."},
    "Organization": {
        "type": "apiKey",
        "in": "header",
        "name": "X-Organization-ID",
        "description": "The id of the key's organization. An organization may make it optional.",
    },
    "Session": {
        "type": "apiKey",
        "in": "cookie",
        "name": "__Host-tenantrpc_session",
        "description": "The cookie of a member who is signed in to the dashboard.",
    },
    "SessionOverHttp": {
        "type": "apiKey",
        "in": "cookie",
        "name": "tenantrpc_session",
        "description": "The same cookie, on a server without TLS.",
    },
}

IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "Any text, such as a UUID. For a day, a repeat under it gets the first result.",
    "schema": {"type": "string"},
}


def _header(kind: str, description: str) -> Schema:
    return {"description": description, "schema": {"type": kind}}


HEADERS = {
    "X-Request-ID": _header("string", "The request's id, which is also in the server's log."),
    "X-RateLimit-Limit": _header("integer", "The size of the caller's tightest limit, if it has any."),
    "X-RateLimit-Remaining": _header("integer", "What is left of that limit."),
    "X-RateLimit-Reset": _header("integer", "When that limit refills, in Unix seconds, if it ever does."),
    "X-Key-Expires-At": _header("string", "When the key stops working, once that is under 14 days away."),
    "Retry-After": _header("integer", "How many seconds to wait, where waiting helps."),
    "Idempotent-Replayed": _header("string", "`true` if this is the stored result of an earlier call."),
}


def error_schema() -> Schema:
    issue = {
        "type": "object",
        "properties": {
            "path": {"type": "array", "items": {"type": ["string", "integer"]}},
            "message": {"type": "string"},
        },
        "required": ["path", "message"],
    }
    data = {
        "type": "object",
        "description": "A procedure may add fields of its own.",
        "properties": {
            "reason": {"type": "string", "description": "The exact cause. Later versions may add reasons."},
            "code": {"type": "string", "description": "tRPC's name for the HTTP status."},
            "httpStatus": {"type": "integer"},
            "retryStrategy": {"type": "string", "enum": list(get_args(RetryStrategy))},
            "requestId": {"type": "string"},
            "path": {"type": "string", "description": "The procedure's name."},
            "issues": {"type": "array", "items": issue, "description": "What is wrong with the input."},
            "limitedBy": {"type": "string", "description": "Whose limit is used up."},
            "retryAfterSeconds": {"type": "integer"},
        },
        "required": ["reason", "code", "httpStatus", "retryStrategy", "requestId"],
    }
    error = {
        "type": "object",
        "properties": {"code": {"type": "integer"}, "message": {"type": "string"}, "data": data},
        "required": ["code", "message", "data"],
    }
    return {"type": "object", "properties": {"error": error}, "required": ["error"]}
