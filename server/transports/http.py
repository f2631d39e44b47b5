"""What every route needs from HTTP: the credentials, the body, and a JSON reply."""

from collections.abc import Sequence
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from schemas.redaction import redact
from server.auth.addresses import Network, client_address
from server.auth.browser import read_browser_request
from server.json_text import dumps
from server.rpc.request_state import Credentials, RequestState
from server.settings import Settings
from server.transports.cors import token_in_url

REQUEST_STATE = web.RequestKey("request_state", RequestState)


def read_credentials(
    request: web.BaseRequest, public_url: str | None, proxies: Sequence[Network]
) -> Credentials:
    headers = request.headers
    address = request.remote
    if proxies:
        address = client_address(address, headers.getall("X-Forwarded-For", ()), proxies)
    sent = headers.getall("X-API-Key", [])
    if "X-Agent-Key" in headers:
        sent += headers.getall("X-Agent-Key")
    for value in headers.getall("Authorization", ()):
        scheme, _, token = value.strip().partition(" ")
        if scheme.lower() == "bearer":
            sent.append(token)
    keys = _distinct(sent)
    # Two different ids, joined, match no organization.
    organization_id = ",".join(_distinct(headers.getall("X-Organization-ID", ())))
    if not keys and (found := token_in_url(request)):
        keys, organization_id = (found[0],), organization_id or found[1] or ""
    browser = None if keys else read_browser_request(request, public_url, proxies)
    environment = ",".join(_distinct(headers.getall("X-Environment"))) if "X-Environment" in headers else ""
    host = headers.get("Host")
    return Credentials(keys, organization_id or None, address, host, browser, environment or None)


def _distinct(values: Sequence[str]) -> tuple[str, ...]:
    if len(values) == 1 and (only := values[0].strip()):
        return (only,)
    return tuple(filter(None, set(map(str.strip, values))))


def require_batch_size(calls: int, settings: Settings) -> None:
    if calls > settings.max_batch_calls:
        advice = "Split it; a tRPC link does so if it has maxItems."
        raise ApiError("BATCH_TOO_LARGE", f"A batch may hold {settings.max_batch_calls} calls. {advice}")


def error_object(error: ApiError, request_id: str) -> dict[str, Any]:
    return {"code": error.kind.rpc_code, "message": redact(error.message), "data": error.data(request_id)}


def json_response(value: Any, status: int = 200) -> web.Response:
    return web.Response(body=dumps(value), status=status, content_type="application/json")
