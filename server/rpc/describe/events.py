"""An app's declared events, as OpenRPC's `x-events` and as OpenAPI's `webhooks`."""

from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.examples import Schema, example_of
from server.rpc.describe.openapi_schemas import Names
from server.rpc.event_definition import Event

_HEADERS = {
    "webhook-id": "The same on every attempt, so use it to skip a repeat.",
    "webhook-timestamp": "When this attempt was made, in seconds since 1970.",
    "webhook-signature": "As in Standard Webhooks. Check it on the body's bytes.",
}


def openrpc_events(schemas: ApiSchemas) -> list[Schema]:
    return [
        {
            "name": event.name,
            "description": event.about,
            "scope": event.scope,
            "schema": _body(event, schemas),
            "example": example_of(_body(event, schemas), schemas.definitions),
        }
        for event in schemas.app.events
    ]


def openapi_webhooks(schemas: ApiSchemas, operation_ids: Names) -> dict[str, Schema]:
    headers = [
        {"name": name, "in": "header", "required": True, "description": text, "schema": {"type": "string"}}
        for name, text in _HEADERS.items()
    ]
    return {
        event.name: {
            "post": {
                "operationId": operation_ids.claim(event.name),
                "description": event.about,
                "x-scope": event.scope,
                "parameters": headers,
                "requestBody": {
                    "required": True,
                    "content": {"application/json": {"schema": _body(event, schemas)}},
                },
                "responses": {"2XX": {"description": "Taken. After any other answer, it is sent again."}},
            }
        }
        for event in schemas.app.events
    }


def _body(event: Event, schemas: ApiSchemas) -> Schema:
    return {
        "type": "object",
        "properties": {
            "type": {"type": "string", "const": event.name},
            "timestamp": {"type": "string", "format": "date-time", "description": "When it happened."},
            "organizationId": {"type": "string", "examples": ["org_0663f1c2a4b5d07c1e9a52f3b8"]},
            "environment": {
                "type": "string",
                "const": "test",
                "description": "Only if a test key caused it.",
            },
            "data": schemas.payloads[event.name],
        },
        "required": ["type", "timestamp", "organizationId", "data"],
    }
