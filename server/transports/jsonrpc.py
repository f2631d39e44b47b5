"""JSON-RPC 2.0, at /rpc and /operator/rpc.

Some departures from the specification are accepted: null params, and a `jsonrpc` member that is missing or is
spelt 2, 2.0 or "2" in a call whose id is not null. `client_habits.py` has those that concern the input.
"""

import inspect
from functools import partial
from types import NoneType
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from schemas.validation import has_lone_surrogate
from server import json_text
from server.fairness.spool import Piece
from server.rpc.pipeline import Pipeline
from server.rpc.request_state import RequestState
from server.rpc.streams import Streams
from server.settings import Settings
from server.transports import replies
from server.transports.bodies import BodyReader
from server.transports.client_habits import without_wrapping
from server.transports.file_bodies import FileBodyReader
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

_STATUSES_SHOWN = (401, 403, 405, 413, 429, 503)
_LOOSE_VERSIONS = (None, 2, "2")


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
                    with state.observing(name):
                        await streams.refuse_as_call(state, procedure)
                ctx = await pipeline.admit(state, name, procedure)
                params = without_wrapping(ctx.procedure, params)
                return Success(await pipeline.run(ctx, params, partial(replies.splice, state, None)))
            except ApiError as error:
                return Error(**error_object(error, state.request_id))

        call.__signature__ = _Unchecked()  # type: ignore[attr-defined]
        super().__init__()
        self._call = call

    def __missing__(self, name: str) -> Method:
        return self._call


class JsonRpc:
    def __init__(self, pipeline: Pipeline, streams: Streams, settings: Settings) -> None:
        self._pipeline = pipeline
        self._admission = pipeline.admission
        self._settings = settings
        self._bodies = BodyReader(pipeline.admission, settings)
        self._files = FileBodyReader(pipeline, settings)
        self._methods = _Methods(pipeline, streams)

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        call_id = _readable_id(error.value) if isinstance(error, json_text.TooDeep) else None
        return json_response(_error_reply(error, state, call_id), _status(request, error.kind.http_status))

    async def handle(self, request: web.BaseRequest, state: RequestState) -> replies.Response:
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        reader = self._files if self._files.applies(request) else self._bodies
        message = await reader.read_json(request, state)
        response: replies.Response | None = None
        if isinstance(message, list):
            response = await self._answer_batch(request, state, message)
        else:
            reply = await self._answer(state, message)
            status = reply["error"]["data"]["httpStatus"] if "error" in reply else 200
            # A notification gets no reply, but it would be unkind to hide that it was refused.
            if not _is_notification(message) or status in _STATUSES_SHOWN:
                response = replies.respond_with(state, reply, _status(request, status))
        await self._admission.prepare_reply(state)
        return web.Response(status=204) if response is None else response

    async def _answer_batch(
        self, request: web.BaseRequest, state: RequestState, entries: list[Any]
    ) -> replies.Response | None:
        if not entries:
            raise ApiError("INVALID_REQUEST", "The batch is empty. Send at least one call.")
        require_batch_size(len(entries), self._settings)
        self._pipeline.check_batch(state, (each["method"] for each in entries if not _envelope_fault(each)))
        await self._admission.identify(state)
        kept: list[list[Piece]] = []
        # In order, so that each call sees what those before it did.
        for position, entry in enumerate(entries):
            await replies.pace(state, position)
            reply = await self._answer(state, entry)
            if not _is_notification(entry):
                kept.append(self._keep(state, reply))
        refusal = state.refusal
        if refusal is None or any(outcome != refusal.reason for _, outcome in state.outcomes):
            return replies.respond(state, replies.joined(kept)) if kept else None
        status = _status(request, refusal.kind.http_status)
        if not kept:
            return json_response(_error_reply(refusal, state, None), status)
        return replies.respond(state, replies.joined(kept), status)

    def _keep(self, state: RequestState, reply: dict[str, Any]) -> list[Piece]:
        """Encode one call's reply. With no room for it, the other calls still get theirs."""
        try:
            return replies.keep(state, json_text.dumps(reply))
        except ApiError as error:
            return [json_text.dumps(_error_reply(state.note_failure(error), state, reply["id"]))]

    async def _answer(self, state: RequestState, entry: Any) -> dict[str, Any]:
        # Checked here, one entry at a time: jsonrpcserver would fail a whole batch for one bad entry.
        if fault := _envelope_fault(entry):
            return _error_reply(ApiError("INVALID_REQUEST", fault), state, _readable_id(entry))
        call = Request(entry["method"], [entry["method"], entry.get("params")], entry.get("id"))
        return reply_of(await dispatch_request(self._methods, state, call))


def _envelope_fault(entry: Any) -> str | None:
    if not isinstance(entry, dict):
        return 'A call is a JSON object, such as {"jsonrpc": "2.0", "id": 1, "method": "auth.whoami"}.'
    # With neither the version nor an id, it is unclear whether the client waits for a reply.
    version = entry.get("jsonrpc")
    if version != "2.0" and (version not in _LOOSE_VERSIONS or entry.get("id") is None):
        return 'A call needs the member "jsonrpc": "2.0". Add it.'
    if not isinstance(entry.get("method"), str):
        return "A call needs a `method` that is a string. Name the procedure there."
    if not isinstance(entry.get("params"), (dict, list, NoneType)):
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
