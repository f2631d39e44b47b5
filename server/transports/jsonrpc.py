"""JSON-RPC 2.0, at /rpc and /operator/rpc."""

import inspect
from typing import Any

from aiohttp import web
from jsonrpcserver import Error, Result, Success
from jsonrpcserver.async_dispatcher import dispatch_request
from jsonrpcserver.dispatcher import to_response
from jsonrpcserver.methods import Method
from jsonrpcserver.request import Request
from jsonrpcserver.response import to_serializable_one

from schemas.errors import ApiError
from schemas.validation import has_lone_surrogate
from server import json_text
from server.rpc.pipeline import Pipeline
from server.rpc.request_state import RequestState
from server.rpc.streams import Streams
from server.settings import Settings
from server.transports.http import error_object, json_response, read_body, require_batch_size

_STATUSES_SHOWN = (401, 403, 405, 413, 429, 503)


class _Unchecked(inspect.Signature):
    """A signature that any arguments fit.

    jsonrpcserver works out and binds a method's signature on every call. Ours always fit.
    """

    def bind(self, /, *args: Any, **kwargs: Any) -> Any:
        return None


class _Methods(dict[str, Method]):
    """jsonrpcserver's table of methods. Every name leads to the pipeline, which checks the key first."""

    def __init__(self, pipeline: Pipeline, streams: Streams) -> None:
        async def call(state: RequestState, name: str, params: Any) -> Result:
            try:
                procedure = pipeline.find(state, name)
                if procedure and procedure.kind == "subscription":
                    await streams.refuse_as_call(state, procedure)
                return Success(await pipeline.run(await pipeline.admit(state, name), params))
            except ApiError as error:
                return Error(**error_object(error, state.request_id))

        call.__signature__ = _Unchecked()  # type: ignore[attr-defined]
        super().__init__()
        self._call = call

    def __missing__(self, name: str) -> Method:
        return self._call


class JsonRpc:
    def __init__(self, pipeline: Pipeline, streams: Streams, settings: Settings) -> None:
        self._admission = pipeline.admission
        self._settings = settings
        self._methods = _Methods(pipeline, streams)

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        call_id = _readable_id(error.value) if isinstance(error, json_text.TooDeep) else None
        return json_response(_error_reply(error, state, call_id), _status(request, error.kind.http_status))

    async def handle(self, request: web.BaseRequest, state: RequestState) -> web.Response:
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        settings = self._settings
        message = json_text.loads(await read_body(request, settings), settings.max_json_depth)
        body: Any
        if isinstance(message, list):
            body, status = await self._answer_batch(state, message)
        else:
            body = await self._answer(state, message)
            status = body["error"]["data"]["httpStatus"] if "error" in body else 200
            # A notification gets no reply, but it would be unkind to hide that it was turned away.
            if _is_notification(message) and status not in _STATUSES_SHOWN:
                body = None
        await self._admission.prepare_reply(state)
        return json_response(body, _status(request, status)) if body else web.Response(status=204)

    async def _answer_batch(self, state: RequestState, entries: list[Any]) -> tuple[Any, int]:
        if not entries:
            raise ApiError("INVALID_REQUEST", "The batch is empty. Send at least one call.")
        require_batch_size(len(entries), self._settings)
        # In order, so that each call sees what those before it did.
        answers = [await self._answer(state, entry) for entry in entries]
        replies = [
            reply for entry, reply in zip(entries, answers, strict=True) if not _is_notification(entry)
        ]
        refusal = state.refusal
        if refusal is None or any(outcome != refusal.reason for _, outcome in state.outcomes):
            return replies, 200
        return replies or _error_reply(refusal, state, None), refusal.kind.http_status

    async def _answer(self, state: RequestState, entry: Any) -> dict[str, Any]:
        # Checked here, one entry at a time: jsonrpcserver would fail a whole batch for one bad entry.
        if fault := _envelope_fault(entry):
            return _error_reply(ApiError("INVALID_REQUEST", fault), state, _readable_id(entry))
        call = Request(entry["method"], [entry["method"], entry.get("params")], entry.get("id"))
        reply: dict[str, Any] = to_serializable_one(  # type: ignore[assignment]
            to_response(*await dispatch_request(self._methods, state, call))
        )
        return reply


def _envelope_fault(entry: Any) -> str | None:
    if not isinstance(entry, dict):
        return 'A call is a JSON object, such as {"jsonrpc": "2.0", "id": 1, "method": "auth.whoami"}.'
    if entry.get("jsonrpc") != "2.0":
        return 'A call needs the member "jsonrpc": "2.0". Add it.'
    if not isinstance(entry.get("method"), str):
        return "A call needs a `method` that is a string. Name the procedure there."
    if "params" in entry and not isinstance(entry["params"], (dict, list)):
        return "`params` must be an object or an array. Leave it out if there are none."
    if not _is_id(entry.get("id")):
        return "`id` must be a string, a number of up to 64 bits, or null."
    return None


def _is_id(value: Any) -> bool:
    if type(value) is int:
        return -(2**63) <= value < 2**64
    if isinstance(value, str):
        return not has_lone_surrogate(value)
    return value is None or isinstance(value, float)


def _readable_id(entry: Any) -> Any:
    return entry.get("id") if isinstance(entry, dict) and _is_id(entry.get("id")) else None


def _is_notification(entry: Any) -> bool:
    return isinstance(entry, dict) and "id" not in entry and _envelope_fault(entry) is None


def _error_reply(error: ApiError, state: RequestState, call_id: Any) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "error": error_object(error, state.request_id), "id": call_id}


def _status(request: web.BaseRequest, status: int) -> int:
    return status if status in _STATUSES_SHOWN and request.query.get("status") != "200" else 200
