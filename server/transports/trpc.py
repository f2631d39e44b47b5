"""tRPC 11 over HTTP: with superjson at /api/trpc, and with no transformer at /trpc."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from schemas.errors import ApiError
from server.fairness.spool import Piece
from server.rpc.context import Context
from server.rpc.pipeline import Pipeline
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.rpc.streams import Streams
from server.settings import Settings
from server.transports import replies, sse, superjson
from server.transports.bodies import BodyReader
from server.transports.client_habits import without_direction
from server.transports.file_bodies import FileBodyReader
from server.transports.http import json_response, require_batch_size
from server.transports.paths import PLAIN_PREFIX, SUPERJSON_PREFIX
from server.transports.stray_parameters import refusal_of, stray_parameters
from server.transports.trpc_encoder import RESULT_IN_A_LINE, TrpcEncoder

# A refused batch gets an error for each call, up to so many: anyone can send one.
_MOST_REFUSED_LINES = 1000
_LINES = "application/jsonl"
_STREAM_HEADERS = {"Content-Type": "application/json", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
# What a link's `pathSeparator` may put for the dots. The underscore is last, since a name may hold one.
_SEPARATORS = "~-_"


def _wants_events(request: web.BaseRequest) -> bool:
    return request.headers.get("Accept") == sse.CONTENT_TYPE


def _wants_lines(request: web.BaseRequest) -> bool:
    """Whether httpBatchStreamLink sent the request, with either `streamHeader`."""
    headers = request.headers
    if headers.get("trpc-accept") == _LINES:
        return True
    accepted = headers.get("Accept", "")
    return _LINES in accepted and _LINES in map(str.strip, accepted.split(",")) and _is_batch(request)


def _is_batch(request: web.BaseRequest) -> bool:
    return _parse_query(request.rel_url.raw_query_string).get("batch") == b"1"


class Trpc:
    def __init__(
        self, pipeline: Pipeline, streams: Streams, settings: Settings, *, transformed: bool
    ) -> None:
        self._pipeline = pipeline
        self._admission = pipeline.admission
        self._streams = streams
        self._settings = settings
        self._bodies = BodyReader(pipeline.admission, settings)
        self._files = FileBodyReader(pipeline, settings)
        self._transformed = transformed
        self._prefix = SUPERJSON_PREFIX if transformed else PLAIN_PREFIX

    def refuse(self, request: web.BaseRequest, state: RequestState, error: ApiError) -> web.Response:
        encoder = TrpcEncoder(state, self._transformed)
        path = request.path.removeprefix(self._prefix)
        if _wants_events(request):
            return sse.refuse(encoder, error, path)
        if not _wants_lines(request):
            return json_response(encoder.error(error, path), error.kind.http_status)
        body = encoder.refused_lines(error, path.split(",", _MOST_REFUSED_LINES)[:_MOST_REFUSED_LINES])
        return web.Response(body=body, content_type="application/json")

    async def handle(self, request: web.BaseRequest, state: RequestState) -> replies.Response:
        if request.method not in ("GET", "POST"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "POST"])
        raw_query = request.rel_url.raw_query_string
        query = _parse_query(raw_query) if raw_query else {}
        path = request.path.removeprefix(self._prefix).strip("/")
        is_batch = query.get("batch") == b"1"
        if "." not in path and not is_batch:
            path = self._dotted(state, path)
        procedure = self._pipeline.find(state, path)
        if _wants_events(request) or (procedure and procedure.kind == "subscription" and not is_batch):
            return await self._subscribe(request, state, query, path)
        if is_batch or request.headers.get("trpc-accept") == _LINES:
            return await self._answer_many(request, state, query, path.split(",") if is_batch else [path])

        has_input = "input" in query or request.body_exists
        params = self._unwrap(await self._read_payload(request, state, query)) if has_input else None
        refusal = self._refuse_stray(request, state, [(path, params)]) if query else None
        outcome = refusal or await self._run(await self._admit(request, state, path, procedure), params)
        reply = TrpcEncoder(state, self._transformed).reply(outcome, path)
        response = replies.respond_with(state, reply, _status(outcome))
        await self._admission.prepare_reply(state)
        return response

    async def _answer_many(
        self, request: web.BaseRequest, state: RequestState, query: dict[str, bytes], names: list[str]
    ) -> replies.Response:
        require_batch_size(len(names), self._settings)
        names = [name if "." in name else self._dotted(state, name) for name in names]
        self._pipeline.check_batch(state, names)
        await self._admission.identify(state)
        payload = await self._read_payload(request, state, query)
        if query.get("batch") != b"1":
            payload = {"0": payload}
        elif not isinstance(payload, dict | None):
            raise ApiError("INVALID_REQUEST", 'The input of a batch is an object by position: {"0": …}.')
        inputs = [self._unwrap((payload or {}).get(str(index))) for index in range(len(names))]
        if refusal := self._refuse_stray(request, state, zip(names, inputs, strict=True)):
            raise refusal
        if _wants_lines(request):
            return await self._stream(request, state, names, inputs)

        encoder = TrpcEncoder(state, self._transformed)
        statuses, kept = set(), []
        for position, (name, params) in enumerate(zip(names, inputs, strict=True)):
            await replies.pace(state, position)
            admitted = await self._admit(request, state, name, self._pipeline.find(state, name))
            outcome = await self._run(admitted, params)
            status, pieces = _keep(state, outcome, partial(encoder.batch_item, name=name))
            statuses.add(status)
            kept.append(pieces)
        await self._admission.prepare_reply(state)
        return replies.respond(state, replies.joined(kept), statuses.pop() if len(statuses) == 1 else 207)

    async def _subscribe(
        self, request: web.BaseRequest, state: RequestState, query: dict[str, bytes], name: str
    ) -> replies.Response:
        encoder = TrpcEncoder(state, self._transformed)
        procedure = self._pipeline.find(state, name)
        try:
            if procedure is None:
                # Checks the key, then says that there is no such procedure.
                await self._pipeline.admit(state, name, None)
            if procedure is None or procedure.kind != "subscription":
                advice = f"{name} is not a subscription. Ask for JSON, not events."
                raise state.refused(name, ApiError("METHOD_NOT_ALLOWED", advice))
            params = self._unwrap(await self._read_payload(request, state, query))
            if refusal := self._refuse_stray(request, state, [(name, params)]):
                raise refusal
            return await sse.serve(request, state, self._streams, encoder, procedure, params)
        except ApiError as error:
            await self._admission.prepare_reply(state)
            return sse.refuse(encoder, error, name)

    def _refuse_stray(
        self, request: web.BaseRequest, state: RequestState, calls: Iterable[tuple[str, Any]]
    ) -> ApiError | None:
        """Return the refusal of the first call, a name and its params, that has a field in the query."""
        stray = stray_parameters(request.rel_url.raw_query_string)
        if not stray:
            return None
        by_post = request.method == "POST"
        for name, params in calls:
            procedure = self._pipeline.find(state, name)
            error = procedure and refusal_of(
                stray,
                procedure,
                params,
                self._pipeline.api.schemas,
                transformed=self._transformed,
                by_post=by_post,
            )
            if error:
                return state.refused(name, error)
        return None

    def _dotted(self, state: RequestState, name: str) -> str:
        """The procedure that `name` stands for, if it is written with another separator."""
        spellings = (name.replace(separator, ".") for separator in _SEPARATORS)
        return next((each for each in spellings if self._pipeline.find(state, each)), name)

    def _read_payload(
        self, request: web.BaseRequest, state: RequestState, query: dict[str, bytes]
    ) -> Awaitable[Any]:
        if self._files.applies(request):
            procedure = self._pipeline.find(state, request.path.removeprefix(self._prefix))
            if procedure and procedure.takes_file:
                return self._files.read_json(request, state, procedure.name)
        return self._bodies.read_json(request, state, query.get("input", b""))

    def _unwrap(self, payload: Any) -> Any:
        return superjson.deserialize(payload) if self._transformed and payload else payload

    async def _admit(
        self, request: web.BaseRequest, state: RequestState, name: str, procedure: Procedure | None
    ) -> Context | ApiError:
        try:
            if procedure and procedure.kind != "query":
                if procedure.kind == "subscription":
                    with state.observing(name):
                        await self._streams.refuse_as_call(state, procedure)
                elif request.method != "POST":
                    advice = f"{name} is a mutation. Send it by POST."
                    return state.refused(name, ApiError("METHOD_NOT_ALLOWED", advice))
            return await self._pipeline.admit(state, name, procedure)
        except ApiError as error:
            return error

    async def _run(self, admitted: Context | ApiError, params: Any, *, as_line: bool = False) -> Any:
        if isinstance(admitted, ApiError):
            return admitted
        dates_under = (RESULT_IN_A_LINE if as_line else "") if self._transformed else None
        params = without_direction(admitted.procedure, params)
        try:
            splice = partial(replies.splice, admitted.request_state, dates_under)
            return await self._pipeline.run(admitted, params, splice)
        except ApiError as error:
            return error

    async def _stream(
        self, request: web.BaseRequest, state: RequestState, names: list[str], inputs: list[Any]
    ) -> replies.Response:
        """Answer httpBatchStreamLink, with a line for each call."""
        encoder = TrpcEncoder(state, self._transformed)

        async def answer(index: int, admitted: Context | ApiError) -> list[Piece]:
            outcome = await self._run(admitted, inputs[index], as_line=True)
            return _keep(state, outcome, partial(encoder.line, index, name=names[index]))[1]

        procedures = [self._pipeline.find(state, name) for name in names]
        mutates = request.method == "POST" and any(each and each.kind == "mutation" for each in procedures)
        if mutates or await self._admission.has_few_slots(state):
            # Mutations run in order, may set cookies, and return only once every process has seen their
            # writes. And a batch that holds one slot among its plan's concurrent calls runs one call at a
            # time.
            pieces: list[Piece] = [encoder.head(len(names))]
            for index, name in enumerate(names):
                await replies.pace(state, index)
                pieces += await answer(index, await self._admit(request, state, name, procedures[index]))
            await self._admission.prepare_reply(state)
            return replies.respond(state, pieces)

        # Queries run side by side. Every one is admitted first, because the rate headers go out first.
        admitted = []
        for index, name in enumerate(names):
            await replies.pace(state, index)
            admitted.append(await self._admit(request, state, name, procedures[index]))

        async def answer_if_still_allowed(index: int) -> list[Piece]:
            ctx = admitted[index]
            try:
                if isinstance(ctx, Context):
                    await ctx.recheck_caller()
            except ApiError as error:
                ctx = self._admission.refuse(state, names[index], error)
            return await answer(index, ctx)

        await self._admission.prepare_reply(state)
        response = web.StreamResponse(headers={**state.headers(), **_STREAM_HEADERS})
        await response.prepare(request)
        await response.write(encoder.head(len(names)))
        running = []
        try:
            for index in range(len(names)):
                await replies.pace(state, index)
                running.append(asyncio.create_task(answer_if_still_allowed(index)))
            for line in asyncio.as_completed(running):
                await replies.write_pieces(response, state, await line)
        finally:
            # The calls outlive a client that leaves, and must be billed before the request ends.
            await asyncio.gather(*running, return_exceptions=True)
        return response


def _keep(state: RequestState, outcome: Any, encode: Callable[[Any], bytes]) -> tuple[int, list[Piece]]:
    """Encode one call's outcome, and give its status. With no room for it, the others still get theirs."""
    try:
        return _status(outcome), replies.keep(state, encode(outcome))
    except ApiError as error:
        return _status(error), [encode(state.note_failure(error))]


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
