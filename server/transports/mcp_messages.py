"""Reading one MCP message, in either style of the protocol.

Up to revision 2025-11-25, a client agrees on a revision with `initialize`. From 2026-07-28 on, each
request names its own in `_meta`, and repeats its method and its tool in headers for proxies to route by.
"""

import base64
from typing import Any, NamedTuple

from aiohttp import web

from schemas.errors import ApiError
from schemas.redaction import excerpt
from schemas.validation import has_lone_surrogate
from server.transports.paths import DOTTED_MCP_PATHS

STATELESS_REVISION = "2026-07-28"
_BATCHING_REVISION = "2025-03-26"
HANDSHAKE_REVISIONS = ("2025-11-25", "2025-06-18", _BATCHING_REVISION)
REVISIONS = (STATELESS_REVISION, *HANDSHAKE_REVISIONS)

INVALID_PARAMS = -32602
_HEADER_MISMATCH = -32020
_UNSUPPORTED_REVISION = -32022

_REVISION_HEADER = "MCP-Protocol-Version"
_REVISION_KEY = "io.modelcontextprotocol/protocolVersion"
_CAPABILITIES_KEY = "io.modelcontextprotocol/clientCapabilities"


class ProtocolError(ApiError):
    """An invalid request for which MCP prescribes the JSON-RPC code."""

    def __init__(self, rpc_code: int, message: str, **details: Any) -> None:
        super().__init__("INVALID_REQUEST", message, **details)
        self.rpc_code = rpc_code


class Message(NamedTuple):
    id: str | int | None
    """None for a notification."""
    method: str
    params: dict[str, Any]
    meta: dict[str, Any]
    is_stateless: bool
    wants_dotted_names: bool


def readable_id(body: Any) -> str | int | None:
    found = body.get("id") if isinstance(body, dict) else None
    if type(found) is int:
        return found if -(2**63) <= found < 2**64 else None
    return found if isinstance(found, str) and not has_lone_surrogate(found) else None


def is_batch(request: web.BaseRequest, body: Any) -> bool:
    """Only one revision has batches. Its clients need not name it, as those of later ones must."""
    is_list = isinstance(body, list) and len(body) > 0
    return is_list and _header(request, _REVISION_HEADER) in (None, _BATCHING_REVISION)


def read_message(request: web.BaseRequest, body: Any) -> Message:
    """Return the message in `body`, or raise ApiError."""
    if fault := _envelope_fault(body):
        raise ApiError("INVALID_REQUEST", fault)
    method, params = body["method"], body.get("params") or {}
    meta = params["_meta"] if isinstance(params.get("_meta"), dict) else {}
    revision = _header(request, _REVISION_HEADER)
    if _REVISION_KEY in meta:
        _require_header(_REVISION_HEADER, revision, meta[_REVISION_KEY], "the revision in `params._meta`")
    elif method == "initialize":
        revision = None  # It is still to be agreed on.
    if revision is not None and revision not in REVISIONS:
        raise ProtocolError(
            _UNSUPPORTED_REVISION,
            f"This server does not speak that revision of MCP. Use one of: {', '.join(REVISIONS)}.",
            supported=REVISIONS,
            requested=excerpt(revision),
        )
    is_stateless = revision == STATELESS_REVISION
    message = Message(readable_id(body), method, params, meta, is_stateless, request.path in DOTTED_MCP_PATHS)
    if message.is_stateless and message.id is not None:
        _check_stateless(request, message)
    return message


def _envelope_fault(body: Any) -> str | None:
    if not isinstance(body, dict):
        return f"Send a JSON-RPC message as an object. Only revision {_BATCHING_REVISION} of MCP has batches."
    if body.get("jsonrpc") != "2.0" or not isinstance(body.get("method"), str):
        return 'A message needs "jsonrpc": "2.0" and a `method`, such as "tools/list".'
    if not isinstance(body.get("params"), dict | None):
        return "`params` must be an object. Leave it out if there are none."
    if readable_id(body) is None and ("id" in body or not body["method"].startswith("notifications/")):
        return "A request needs an `id` that is a string or an integer of up to 64 bits."
    return None


def _check_stateless(request: web.BaseRequest, message: Message) -> None:
    if _REVISION_KEY not in message.meta or not isinstance(message.meta.get(_CAPABILITIES_KEY), dict):
        raise ProtocolError(
            INVALID_PARAMS, f"`params._meta` needs {_REVISION_KEY} and {_CAPABILITIES_KEY}. Add them."
        )
    _require_header("Mcp-Method", _header(request, "Mcp-Method"), message.method, "`method`")
    if message.method == "tools/call" and (name := message.params.get("name")) is not None:
        _require_header("Mcp-Name", _decoded(_header(request, "Mcp-Name")), name, "`params.name`")


def _header(request: web.BaseRequest, name: str) -> str | None:
    values = request.headers.getall(name, ())
    if len(values) > 1:
        raise ProtocolError(_HEADER_MISMATCH, f"The request has the header {name} twice. Send it once.")
    return values[0] if values else None


def _require_header(name: str, sent: str | None, expected: Any, source: str) -> None:
    if sent is None or sent != expected:
        raise ProtocolError(_HEADER_MISMATCH, f"The header {name} must repeat {source}. Make them agree.")


def _decoded(value: str | None) -> str | None:
    """A header's text, which a client may have written as `=?base64?…?=`."""
    if value is None or not (value.startswith("=?base64?") and value.endswith("?=")):
        return value
    try:
        return base64.b64decode(value.removeprefix("=?base64?")[:-2], validate=True).decode()
    except ValueError:
        return None
