"""/auth/verify: a reverse proxy asks whether to let a request through."""

import json
import re

from aiohttp import web

from schemas.errors import ApiError, invalid_field
from schemas.redaction import excerpt
from schemas.scopes import SCOPE_PATTERN
from server.rpc.admission import Admission
from server.transports.http import REQUEST_STATE, error_object, json_response


class ForwardAuth:
    def __init__(self, admission: Admission) -> None:
        self._admission = admission

    async def handle(self, request: web.Request) -> web.Response:
        state = request[REQUEST_STATE]
        try:
            caller = await self._admission.verify(state, *_read_demands(request))
        except ApiError as error:
            body = {"error": error_object(error, state.request_id)}
            response = json_response(body, error.kind.http_status)
            # nginx drops the body of an auth_request, but can return a header's value in its place.
            response.headers["X-Auth-Error"] = json.dumps(body)
        else:
            identity = caller.identity()
            response = json_response(identity.model_dump(by_alias=True))
            response.headers.update(
                {
                    "X-Organization-ID": identity.organization_id,
                    "X-Key-ID": identity.key_id or "",
                    "X-Owner-ID": identity.owner_id or "",
                    "X-Persona-ID": caller.persona_id or "",
                    "X-Key-Role": identity.role,
                    "X-Key-Scopes": " ".join(identity.scopes),
                    "X-Key-Environment": identity.environment,
                }
            )
        await self._admission.prepare_reply(state)
        return response


def _read_demands(request: web.Request) -> tuple[list[str], int]:
    """Return the scopes and the cost. A misspelt parameter is refused: ignoring it would let everyone in."""
    scopes, cost = [], 1
    for name, value in request.query.items():
        if name in ("scope", "scopes"):
            named = value.replace(",", " ").split()
            if not named or not all(re.fullmatch(SCOPE_PATTERN, scope) for scope in named):
                raise invalid_field(name, "Give scopes such as invoices:read, separated by commas")
            scopes += named
        elif name == "cost":
            if not re.fullmatch(r"[1-9][0-9]{0,11}", value):
                raise invalid_field(name, "Give a whole number of 1 or more")
            cost = max(cost, int(value))
        else:
            raise invalid_field(excerpt(name), "This parameter is unknown; /auth/verify takes scope and cost")
    return scopes, cost
