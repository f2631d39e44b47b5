"""tRPC 11 over HTTP: with superjson at /api/trpc, and with no transformer at /trpc."""

import asyncio
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.rpc.context import Context
from server.rpc.exchange import Exchange
from server.runtime import Runtime
from server.transports import json_text, superjson
from server.transports.http import EXCHANGE, error_object, json_response, read_body, require_batch_size

SUPERJSON_PREFIX = "/api/trpc"
PLAIN_PREFIX = "/trpc"

# tRPC has no numbers of its own for bad input and an unknown procedure.
_TRPC_CODES = {-32602: -32600, -32601: -32004}


def refuse(request: web.BaseRequest, error: ApiError) -> web.Response:
    """The answer to a request that is refused as a whole."""
    transformed = request.path.startswith(SUPERJSON_PREFIX)
    wire = _Wire(request[EXCHANGE], transformed)
    path = request.path.removeprefix(SUPERJSON_PREFIX if transformed else PLAIN_PREFIX)[1:]
    if not _wants_lines(request):
        return json_response(wire.error(error, path), error.kind.http_status)
    names = path.split(",")[:10_000]
    lines = [wire.head(len(names)), *(wire.line(index, error, name) for index, name in enumerate(names))]
    return web.Response(body=b"".join(lines), content_type="application/json")


def _wants_lines(request: web.BaseRequest) -> bool:
    return request.headers.get("trpc-accept") == "application/jsonl"


class _Wire:
    """Encodes for one request. An outcome is a call's result, or its ApiError."""

    def __init__(self, exchange: Exchange, transformed: bool) -> None:
        self._request_id = exchange.request_id
        self._transformed = transformed

    def wrap(self, value: Any) -> Any:
        return superjson.serialize(value) if self._transformed else value

    def shape(self, error: ApiError, name: str) -> dict[str, Any]:
        shape = error_object(error, self._request_id)
        shape["code"] = _TRPC_CODES.get(shape["code"], shape["code"])
        shape["data"]["path"] = excerpt(name)
        return shape

    def error(self, error: ApiError, name: str) -> dict[str, Any]:
        shape = self.shape(error, name)
        if not self._transformed:
            return {"error": shape}
        # The stock client reads `json`; hand-written ones read the string `code` beside it.
        code = error.reason if error.kind.http_status == 429 else error.kind.code
        return {"error": {**shape, "code": code, "json": shape}}

    def reply(self, outcome: Any, name: str) -> dict[str, Any]:
        if isinstance(outcome, ApiError):
            return self.error(outcome, name)
        return {"result": {"data": self.wrap(outcome)}}

    def head(self, calls: int) -> bytes:
        return json_text.dumps(self.wrap({str(at): [[0], [None, 0, at]] for at in range(calls)})) + b"\n"

    def line(self, index: int, outcome: Any, name: str) -> bytes:
        failed = isinstance(outcome, ApiError)
        reply = {"error": self.shape(outcome, name)} if failed else {"result": {"data": outcome}}
        return json_text.dumps(self.wrap([index, 0, [[reply]]])) + b"\n"


class Trpc:
    def __init__(self, runtime: Runtime, *, transformed: bool) -> None:
        self._runtime = runtime
        self._pipeline = runtime.pipeline
        self._transformed = transformed

    async def handle(self, request: web.Request) -> web.StreamResponse:
        exchange = request[EXCHANGE]
        wire = _Wire(exchange, self._transformed)
        query = _parse_query(request.rel_url.raw_query_string)
        is_batch = query.get("batch") == b"1"
        path = request.match_info["path"]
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
        self, request: web.Request, wire: _Wire, names: list[str], inputs: list[Any]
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
