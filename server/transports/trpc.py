"""tRPC 11 over HTTP: with superjson at /api/trpc, and with no transformer at /trpc."""

import asyncio
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from schemas.errors import ApiError
from server import json_text
from server.rpc.context import Context
from server.rpc.pipeline import Pipeline
from server.rpc.request_state import RequestState
from server.rpc.streams import Streams
from server.settings import Settings
from server.transports import sse, superjson
from server.transports.http import json_response, read_body, require_batch_size
from server.transports.trpc_encoder import TrpcEncoder

SUPERJSON_PREFIX = "/api/trpc/"
PLAIN_PREFIX = "/trpc/"


def _wants_events(request: web.BaseRequest) -> bool:
    return request.headers.get("Accept") == sse.CONTENT_TYPE


def _wants_lines(request: web.BaseRequest) -> bool:
    return request.headers.get("trpc-accept") == "application/jsonl"


class Trpc:
    def __init__(
        self, pipeline: Pipeline, streams: Streams, settings: Settings, *, transformed: bool
    ) -> None:
        self._pipeline = pipeline
        self._admission = pipeline.admission
        self._streams = streams
        self._settings = settings
        self._transformed = transformed
        self._prefix = SUPERJSON_PREFIX if transformed else PLAIN_PREFIX

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        encoder = TrpcEncoder(state, self._transformed)
        path = request.path.removeprefix(self._prefix)
        if _wants_events(request):
            return sse.refuse(encoder, error, path)
        if not _wants_lines(request):
            return json_response(encoder.error(error, path), error.kind.http_status)
        names = path.split(",")[:10_000]
        lines = [
            encoder.head(len(names)),
            *(encoder.line(index, error, name) for index, name in enumerate(names)),
        ]
        return web.Response(body=b"".join(lines), content_type="application/json")

    async def handle(self, request: web.BaseRequest, state: RequestState) -> web.StreamResponse:
        if request.method not in ("GET", "POST"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "POST"])
        query = _parse_query(request.rel_url.raw_query_string)
        path = request.path.removeprefix(self._prefix)
        is_batch = query.get("batch") == b"1"
        procedure = self._pipeline.find(state, path)
        if _wants_events(request) or (procedure and procedure.kind == "subscription" and not is_batch):
            return await self._subscribe(request, state, query, path)
        if is_batch or _wants_lines(request):
            return await self._answer_many(request, state, query, path.split(",") if is_batch else [path])

        params = self._unwrap(await self._read_payload(request, query))
        outcome = await self._run(await self._admit(request, state, path), params)
        await self._admission.prepare_reply(state)
        return json_response(TrpcEncoder(state, self._transformed).reply(outcome, path), _status(outcome))

    async def _answer_many(
        self, request: web.BaseRequest, state: RequestState, query: dict[str, bytes], names: list[str]
    ) -> web.StreamResponse:
        require_batch_size(len(names), self._settings)
        payload = await self._read_payload(request, query)
        if query.get("batch") != b"1":
            payload = {"0": payload}
        elif not isinstance(payload, dict | None):
            raise ApiError("INVALID_REQUEST", 'The input of a batch is an object by position: {"0": …}.')
        inputs = [self._unwrap((payload or {}).get(str(index))) for index in range(len(names))]
        if _wants_lines(request):
            return await self._stream(request, state, names, inputs)

        outcomes = [
            await self._run(await self._admit(request, state, name), params)
            for name, params in zip(names, inputs, strict=True)
        ]
        await self._admission.prepare_reply(state)
        statuses = set(map(_status, outcomes))
        replies = list(map(TrpcEncoder(state, self._transformed).reply, outcomes, names))
        return json_response(replies, statuses.pop() if len(statuses) == 1 else 207)

    async def _subscribe(
        self, request: web.BaseRequest, state: RequestState, query: dict[str, bytes], name: str
    ) -> web.StreamResponse:
        encoder = TrpcEncoder(state, self._transformed)
        procedure = self._pipeline.find(state, name)
        try:
            if procedure is None:
                # Checks the key, then says that there is no such procedure.
                await self._pipeline.admit(state, name)
            if procedure is None or procedure.kind != "subscription":
                raise ApiError(
                    "METHOD_NOT_ALLOWED", f"{name} is not a subscription. Ask for JSON, not events."
                )
            params = self._unwrap(await self._read_payload(request, query))
            return await sse.serve(request, state, self._streams, encoder, procedure, params)
        except ApiError as error:
            await self._admission.prepare_reply(state)
            return sse.refuse(encoder, error, name)

    async def _read_payload(self, request: web.BaseRequest, query: dict[str, bytes]) -> Any:
        settings = self._settings
        raw = await read_body(request, settings) if request.method == "POST" else b""
        raw = raw if raw.strip() else query.get("input", b"")
        return json_text.loads(raw, settings.max_json_depth) if raw else None

    def _unwrap(self, payload: Any) -> Any:
        return superjson.deserialize(payload) if self._transformed and payload else payload

    async def _admit(self, request: web.BaseRequest, state: RequestState, name: str) -> Context | ApiError:
        procedure = self._pipeline.find(state, name)
        if procedure and procedure.kind == "mutation" and request.method != "POST":
            return ApiError("METHOD_NOT_ALLOWED", f"{name} is a mutation. Send it by POST.")
        try:
            if procedure and procedure.kind == "subscription":
                await self._streams.refuse_as_call(state, procedure)
            return await self._pipeline.admit(state, name)
        except ApiError as error:
            return error

    async def _run(self, admitted: Context | ApiError, params: Any, *, waited: bool = False) -> Any:
        if isinstance(admitted, ApiError):
            return admitted
        try:
            if waited:
                await admitted.recheck_caller()
            return await self._pipeline.run(admitted, params)
        except ApiError as error:
            return error

    async def _stream(
        self, request: web.BaseRequest, state: RequestState, names: list[str], inputs: list[Any]
    ) -> web.StreamResponse:
        """Answer httpBatchStreamLink. Every call is admitted first, because the rate headers go out first."""
        encoder = TrpcEncoder(state, self._transformed)
        admitted = [await self._admit(request, state, name) for name in names]

        async def answer(index: int) -> bytes:
            outcome = await self._run(admitted[index], inputs[index], waited=True)
            return encoder.line(index, outcome, names[index])

        mutates = any(isinstance(ctx, Context) and ctx.procedure.kind == "mutation" for ctx in admitted)
        if mutates or state.place_in:
            # Mutations run in order, may set cookies, and return only once every process has their changes.
            # And a batch that holds one place among its plan's concurrent calls runs one call at a time.
            lines = [encoder.head(len(names)), *[await answer(index) for index in range(len(names))]]
            await self._admission.prepare_reply(state)
            return web.Response(body=b"".join(lines), content_type="application/json")

        await self._admission.prepare_reply(state)
        response = web.StreamResponse(headers={**state.headers(), "Content-Type": "application/json"})
        await response.prepare(request)
        await response.write(encoder.head(len(names)))
        running = [asyncio.create_task(answer(index)) for index in range(len(names))]
        try:
            for line in asyncio.as_completed(running):
                await response.write(await line)
        finally:
            # The calls outlive a client that leaves, and must be billed before the request ends.
            await asyncio.wait(running)
        return response


def _status(outcome: Any) -> int:
    return outcome.kind.http_status if isinstance(outcome, ApiError) else 200


def _parse_query(raw: str) -> dict[str, bytes]:
    """Split a query string.

    Values stay bytes, so that a wrong encoding is refused and not patched over.
    """
    query = {}
    for pair in raw.split("&") if raw else ():
        name, _, value = pair.partition("=")
        query[name] = unquote_to_bytes(value.replace("+", " ").encode(errors="surrogateescape"))
    return query
