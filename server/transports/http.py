"""What every route needs from HTTP: the credentials, the body, and a JSON reply."""

import asyncio
from collections.abc import Sequence
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from schemas.errors import ApiError
from schemas.redaction import redact
from server.auth.addresses import Network, client_address
from server.auth.browser import read_browser_request
from server.json_text import dumps
from server.rpc.request_state import Credentials, RequestState
from server.settings import Settings

REQUEST_STATE = web.RequestKey("request_state", RequestState)
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


def read_credentials(
    request: web.BaseRequest, public_url: str | None, proxies: Sequence[Network]
) -> Credentials:
    headers = request.headers
    address = request.remote
    if proxies:
        address = client_address(address, headers.getall("X-Forwarded-For", ()), proxies)
    sent = headers.getall("X-API-Key", []) + headers.getall("X-Agent-Key", [])
    for value in headers.getall("Authorization", ()):
        scheme, _, token = value.strip().partition(" ")
        if scheme.lower() == "bearer":
            sent.append(token)
    keys = _distinct(sent)
    # Two different ids, joined, match no organization.
    organization_id = ",".join(_distinct(headers.getall("X-Organization-ID", [])))
    browser = None if keys else read_browser_request(request, public_url, proxies)
    return Credentials(keys, organization_id or None, address, headers.get("Host"), browser)


def _distinct(values: list[str]) -> tuple[str, ...]:
    if len(values) == 1 and (only := values[0].strip()):
        return (only,)
    return tuple(filter(None, set(map(str.strip, values))))


async def read_body(request: web.BaseRequest, settings: Settings) -> bytes:
    limit = settings.max_body_bytes
    content = request.content
    try:
        body = content.read_nowait()
        if not content.at_eof() and (request.content_length or 0) <= limit:
            if request.headers.get("Expect", "").lower() == "100-continue":
                await request.writer.write(CONTINUE)
            parts = bytearray(body)
            async with asyncio.timeout(settings.read_timeout_seconds):
                while len(parts) <= limit and (part := await content.readany()):
                    parts += part
            body = bytes(parts)
    except TimeoutError:
        raise ApiError(
            "INVALID_REQUEST",
            f"The body took over {settings.read_timeout_seconds} s to arrive. Send it again.",
        ) from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise ApiError(
            "INVALID_REQUEST", "The body is cut short or wrongly encoded. Send it again."
        ) from None
    if len(body) > limit or not content.at_eof():
        raise ApiError("BODY_TOO_LARGE", f"The body is over {limit} bytes. Send less at a time.")
    return body


def require_batch_size(calls: int, settings: Settings) -> None:
    if calls > settings.max_batch_calls:
        raise ApiError("BATCH_TOO_LARGE", f"A batch may hold {settings.max_batch_calls} calls. Split it.")


def error_object(error: ApiError, request_id: str) -> dict[str, Any]:
    return {"code": error.kind.rpc_code, "message": redact(error.message), "data": error.data(request_id)}


def json_response(value: Any, status: int = 200) -> web.Response:
    return web.Response(body=dumps(value), status=status, content_type="application/json")
