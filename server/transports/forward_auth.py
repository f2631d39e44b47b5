"""/auth/verify: a reverse proxy asks whether to let a request through."""

import json
import re
from urllib.parse import quote

from aiohttp import web

from schemas.errors import ApiError, invalid_field
from schemas.redaction import excerpt
from schemas.scopes import SCOPE_PATTERN
from server.auth.key_format import has_our_shape
from server.rpc.admission import Admission
from server.transports.http import REQUEST_STATE, error_object, json_response

_PATH = "/auth/verify"
_KEY_HEADERS = ("X-API-Key", "X-Agent-Key")


class ForwardAuth:
    def __init__(self, admission: Admission) -> None:
        self._admission = admission

    def routes(self) -> list[web.RouteDef]:
        return [web.route("*", path, self.handle) for path in (_PATH, _PATH + r"/{clients_path:[\s\S]*}")]

    async def handle(self, request: web.Request) -> web.Response:
        state = request[REQUEST_STATE]
        state.credentials = state.credentials._replace(keys=_our_keys(request, state.credentials.keys))
        try:
            caller = await self._admission.verify(state, *_read_demands(request), is_cost_trusted=False)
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
                    "X-Token-Subject": quote(identity.subject or "", safe=""),
                }
            )
            if any(state.credentials.keys[0] in each for each in request.headers.getall("Authorization", ())):
                # Envoy obeys this, and other proxies can read it: the service has no use for the key.
                response.headers["X-Envoy-Auth-Headers-To-Remove"] = "authorization"
        if not request.content.is_eof():
            # A proxy may announce its client's body and not send it. Its next request would be read as that.
            response.force_close()
        await self._admission.prepare_reply(state)
        return response


def _our_keys(request: web.Request, sent: tuple[str, ...]) -> tuple[str, ...]:
    """Leave out the service's own bearer token: one that is beside a key, and does not look like a key."""
    if len(sent) < 2:
        return sent
    named = {value.strip() for name in _KEY_HEADERS for value in request.headers.getall(name, ())} - {""}
    return tuple(key for key in sent if key in named or has_our_shape(key)) if named else sent


def _read_demands(request: web.Request) -> tuple[list[str], int]:
    """Return the scopes and the cost. A misspelt parameter is refused: ignoring it would let everyone in."""
    scopes: list[str] = []
    cost = 1
    if "clients_path" in request.match_info:
        return scopes, cost
    for name, value in request.query.items():
        if name == "uri":
            # The proxy has appended its client's path and query, which may hold parameters of any name.
            break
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
            raise invalid_field(
                excerpt(name),
                "This parameter is unknown; /auth/verify takes scope and cost. "
                "If it is the client's, have the proxy ask /auth/verify/ or send a query of its own",
            )
    return scopes, cost
