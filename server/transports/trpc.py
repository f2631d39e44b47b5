"""tRPC 11 over HTTP: with superjson at /api/trpc, and with no transformer at /trpc."""

import asyncio
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from schemas.errors import ApiError
from server.rpc.context import Context
from server.runtime import Runtime
from server.transports import json_text, sse, superjson
from server.transports.http import EXCHANGE, json_response, read_body, require_batch_size
from server.transports.trpc_wire import Wire

SUPERJSON_PREFIX = "/api/trpc"
PLAIN_PREFIX = "/trpc"


def refuse(request: web.BaseRequest, error: ApiError) -> web.Response:
    """The answer to a request that is refused as a whole."""
    transformed = request.path.startswith(SUPERJSON_PREFIX)
    wire = Wire(request[EXCHANGE], transformed)
    path = request.path.removeprefix(SUPERJSON_PREFIX if transformed else PLAIN_PREFIX)[1:]
    if _wants_events(request):
        return sse.refuse(wire, error, path)
    if not _wants_lines(request):
        return json_response(wire.error(error, path), error.kind.http_status)
    names = path.split(",")[:10_000]
    lines = [wire.head(len(names)), *(wire.line(index, error, name) for index, name in enumerate(names))]
    return web.Response(body=b"".join(lines), content_type="application/json")


def _wants_events(request: web.BaseRequest) -> bool:
    return request.headers.get("Accept") == sse.CONTENT_TYPE


def _wants_lines(request: web.BaseRequest) -> bool:
    return request.headers.get("trpc-accept") == "application/jsonl"


class Trpc:
    def __init__(self, runtime: Runtime, *, transformed: bool) -> None:
        self._runtime = runtime
        self._pipeline = runtime.pipeline
        self._transformed = transformed

    async def handle(self, request: web.Request) -> web.StreamResponse:
        exchange = request[EXCHANGE]
        wire = Wire(exchange, self._transformed)
        query = _parse_query(request.rel_url.raw_query_string)
        is_batch = query.get("batch") == b"1"
        path = request.match_info["path"]
        procedure = self._runtime.procedures.get(path)
        subscribes = procedure is not None and procedure.kind == "subscription"
        if _wants_events(request) or (subscribes and not is_batch):
            return await self._subscribe(request, wire, query, path)
        names = path.split(",") if is_batch else [path]
        require_batch_size(len(names), self._runtime.settings)
        inputs = await self._read_inputs(request, query, len(names) if is_batch else None)
        if _wants_lines(request):
            return await self._stream(request, wire, names, inputs)

        outcomes = [
            await self._run(await self._admit(request, name), params)
            for name, params in zip(names, inputs, strict=True)
        ]
        await self._pipeline.conclude(exchange)
        statuses = {each.kind.http_status if isinstance(each, ApiError) else 200 for each in outcomes}
        replies = list(map(wire.reply, outcomes, names))
        return json_response(
            replies if is_batch else replies[0], statuses.pop() if len(statuses) == 1 else 207
        )

    async def _subscribe(
        self, request: web.Request, wire: Wire, query: dict[str, bytes], name: str
    ) -> web.StreamResponse:
        exchange = request[EXCHANGE]
        procedure = self._runtime.procedures.get(name)
        try:
            if procedure is None:
                # Checks the key, then says that there is no such procedure.
                await self._pipeline.admit(exchange, name)
            if procedure is None or procedure.kind != "subscription":
                raise ApiError(
                    "METHOD_NOT_ALLOWED", f"{name} is not a subscription. Ask for JSON, not events."
                )
            (params,) = await self._read_inputs(request, query, None)
            return await sse.serve(request, self._runtime, wire, procedure, params)
        except ApiError as error:
            await self._pipeline.conclude(exchange)
            return sse.refuse(wire, error, name)

    async def _read_inputs(
        self, request: web.Request, query: dict[str, bytes], batch: int | None
    ) -> list[Any]:
        settings = self._runtime.settings
        raw = await read_body(request, settings) if request.method == "POST" else b""
        raw = raw if raw.strip() else query.get("input", b"")
        payload = json_text.loads(raw, settings.max_json_depth) if raw else None
        if batch is None:
            inputs = [payload]
        elif payload is None or isinstance(payload, dict):
            inputs = [(payload or {}).get(str(index)) for index in range(batch)]
        else:
            raise ApiError("INVALID_REQUEST", 'The input of a batch is an object by position: {"0": …}.')
        return list(map(superjson.deserialize, inputs)) if self._transformed else inputs

    async def _admit(self, request: web.Request, name: str) -> Context | ApiError:
        procedure = self._runtime.procedures.get(name)
        if procedure and procedure.kind == "mutation" and request.method != "POST":
            return ApiError("METHOD_NOT_ALLOWED", f"{name} is a mutation. Send it by POST.")
        try:
            if procedure and procedure.kind == "subscription":
                await self._runtime.streams.refuse_as_call(request[EXCHANGE], procedure)
            return await self._pipeline.admit(request[EXCHANGE], name)
        except ApiError as error:
            return error

    async def _run(self, admitted: Context | ApiError, params: Any, *, waited: bool = False) -> Any:
        if isinstance(admitted, ApiError):
            return admitted
        try:
            if waited:
                await self._pipeline.confirm(admitted)
            return await self._pipeline.run(admitted, params)
        except ApiError as error:
            return error

    async def _stream(
        self, request: web.Request, wire: Wire, names: list[str], inputs: list[Any]
    ) -> web.StreamResponse:
        """httpBatchStreamLink. Every call is admitted first, because the rate headers go out first."""
        exchange = request[EXCHANGE]
        admitted = [await self._admit(request, name) for name in names]

        async def answer(index: int) -> bytes:
            outcome = await self._run(admitted[index], inputs[index], waited=True)
            return wire.line(index, outcome, names[index])

        if any(isinstance(ctx, Context) and ctx.procedure.kind == "mutation" for ctx in admitted):
            # Mutations run in order, may set cookies, and return only once their changes have settled.
            lines = [wire.head(len(names)), *[await answer(index) for index in range(len(names))]]
            await self._pipeline.conclude(exchange)
            return web.Response(body=b"".join(lines), content_type="application/json")

        await self._pipeline.conclude(exchange)
        response = web.StreamResponse(headers={**exchange.headers(), "Content-Type": "application/json"})
        await response.prepare(request)
        await response.write(wire.head(len(names)))
        for line in asyncio.as_completed([answer(index) for index in range(len(names))]):
            await response.write(await line)
        return response


def _parse_query(raw: str) -> dict[str, bytes]:
    """Values stay bytes, so that a wrong encoding is refused and not patched over."""
    pairs = (pair.partition("=") for pair in raw.split("&") if pair)
    return {
        name: unquote_to_bytes(value.replace("+", " ").encode(errors="surrogateescape"))
        for name, _, value in pairs
    }
