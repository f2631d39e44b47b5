"""The Model Context Protocol over Streamable HTTP. It keeps no session, and replies in JSON."""

from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.auth.addresses import parse_networks
from server.auth.browser import origin_of, read_browser_request
from server.json_text import dumps
from server.rpc.admission import UNKNOWN
from server.rpc.pipeline import Pipeline
from server.rpc.request_state import RequestState
from server.settings import Settings
from server.transports import replies
from server.transports.bodies import BodyReader
from server.transports.http import error_object, json_response, require_batch_size
from server.transports.jsonrpc_library import (
    Error,
    Method,
    Request,
    Result,
    Success,
    dispatch_request,
    reply_of,
)
from server.transports.mcp_messages import (
    INVALID_PARAMS,
    Message,
    ProtocolError,
    is_batch,
    read_message,
    readable_id,
)
from server.transports.mcp_methods import Fields, McpMethods

# What usage and the log show in place of a procedure's name, for a request that calls no tool.
_NO_TOOL = "(mcp)"
_MESSAGE_ID = web.RequestKey[str | int | None]("mcp_message_id")
_JSON_RPC_CODES = (-32700, -32600, -32601, -32602, -32603)


class Mcp:
    def __init__(self, pipeline: Pipeline, settings: Settings) -> None:
        self._pipeline = pipeline
        self._admission = pipeline.admission
        self._public_url = settings.public_url
        self._proxies = parse_networks(settings.proxy_ranges)
        self._bodies = BodyReader(pipeline.admission, settings)
        self._settings = settings
        methods = McpMethods(pipeline)
        self._procedure_named = methods.procedure_named
        self._stateless_fields = {
            "resultType": "complete",
            "_meta": {"io.modelcontextprotocol/serverInfo": methods.server_info},
        }
        self._methods = {
            "initialize": self._as_method(methods.initialize),
            "server/discover": self._as_method(methods.discover),
            "ping": self._as_method(methods.ping),
            "tools/list": self._as_method(methods.list_tools),
            "tools/call": self._as_method(methods.call_tool),
        }

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        reply = {"jsonrpc": "2.0", "error": _error_object(error, state), "id": request.get(_MESSAGE_ID)}
        return json_response(reply, error.kind.http_status)

    async def handle(self, request: web.BaseRequest, state: RequestState) -> replies.Response:
        # With no browser request, there is no cookie to sign in with.
        state.credentials = state.credentials._replace(browser=None)
        self._require_own_origin(request)
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        body = await self._bodies.read_json(request, state)
        if is_batch(request, body):
            return await self._answer_batch(request, state, body)
        request[_MESSAGE_ID] = readable_id(body)
        message = read_message(request, body)
        if isinstance(parent := message.meta.get("traceparent"), str):
            self._pipeline.trace(state, {"traceparent": parent})
        await self._authenticate(state, message)
        response: replies.Response = web.Response(status=202)
        if message.id is not None:
            response = replies.respond_with(state, *await self._answer(state, message))
        await self._admission.prepare_reply(state)
        return response

    async def _answer_batch(
        self, request: web.BaseRequest, state: RequestState, bodies: list[Any]
    ) -> replies.Response:
        """Answer the requests in order. None runs unless every message can be read."""
        require_batch_size(len(bodies), self._settings)
        messages = [read_message(request, each) for each in bodies]
        self._pipeline.check_batch(state, [self._counted_as(each) for each in messages])
        await self._authenticate(state, messages[0])
        kept = []
        for position, message in enumerate(each for each in messages if each.id is not None):
            await replies.pace(state, position)
            reply, _ = await self._answer(state, message)
            try:
                kept.append(replies.keep(state, dumps(reply)))
            except ApiError as error:
                shown = _error_object(state.note_failure(error), state)
                kept.append([dumps({"jsonrpc": "2.0", "error": shown, "id": message.id})])
        await self._admission.prepare_reply(state)
        return replies.respond(state, replies.joined(kept)) if kept else web.Response(status=202)

    def _counted_as(self, message: Message) -> str:
        if message.method != "tools/call":
            return _NO_TOOL
        procedure = self._procedure_named(message.params.get("name"))
        return procedure.name if procedure else UNKNOWN

    def _require_own_origin(self, request: web.BaseRequest) -> None:
        if origins := request.headers.getall("Origin", ()):
            own = read_browser_request(request, self._public_url, self._proxies).origin
            if any(origin_of(each) != own for each in origins):
                raise ApiError(
                    "ORIGIN_NOT_ALLOWED", "Another site's page may not call /mcp. Connect from a server."
                )

    async def _authenticate(self, state: RequestState, message: Message) -> None:
        """Refuse a bad key with its HTTP status, whatever it asks: that is for the client to mend."""
        try:
            await self._admission.authenticate(state)
        except ApiError as error:
            if (name := self._counted_as(message)) == _NO_TOOL:
                raise self._admission.refuse(state, name, error) from None
            raise state.refused(name, self._admission.refuse(state, name, error)) from None

    async def _answer(self, state: RequestState, message: Message) -> tuple[Any, int]:
        """Return the reply and its HTTP status."""
        if message.method in self._methods:
            call = Request(message.method, [message], message.id)
            return reply_of(await dispatch_request(self._methods, state, call)), 200
        error = ApiError(
            "METHOD_NOT_FOUND", f"There is no method '{excerpt(message.method)}'. This server has only tools."
        )
        reply = {"jsonrpc": "2.0", "error": _error_object(error, state), "id": message.id}
        # To a client of the older revisions, 404 means that its session has ended.
        return reply, 404 if message.is_stateless else 200

    def _as_method(self, answer: Callable[[RequestState, Message], Awaitable[Fields]]) -> Method:
        async def method(state: RequestState, message: Message) -> Result:
            try:
                fields = await answer(state, message)
            except Exception as error:  # jsonrpcserver would send the exception's own text.
                failure = state.note_failure(error)
                shown = _error_object(failure, state)
                # MCP has this one code for a tool that is not there.
                is_no_tool = failure.reason in ("METHOD_NOT_FOUND", "METHOD_NOT_ALLOWED")
                return Error(**shown | {"code": INVALID_PARAMS} if is_no_tool else shown)
            if not state.outcomes:
                state.outcomes.append((_NO_TOOL, "OK"))
            return Success(fields | self._stateless_fields if message.is_stateless else fields)

        return method


def _error_object(error: ApiError, state: RequestState) -> dict[str, Any]:
    """Our own codes mean other things in MCP (-32001 is a time-out), so only `data.reason` tells those."""
    shown = error_object(error, state.request_id)
    if isinstance(error, ProtocolError):
        shown["code"] = error.rpc_code
    elif shown["code"] not in _JSON_RPC_CODES:
        shown["code"] = -32600
    return shown
