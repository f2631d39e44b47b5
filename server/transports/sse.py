"""Subscriptions as server-sent events, the way tRPC's httpSubscriptionLink reads them."""

import asyncio
import contextlib
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from server.json_text import dumps
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.rpc.streams import FinalError, StreamContext, Streams
from server.transports.trpc_encoder import TrpcEncoder

CONTENT_TYPE = "text/event-stream"

_HEADERS = {
    "Content-Type": CONTENT_TYPE,
    "Cache-Control": "no-store, no-transform",
    "X-Accel-Buffering": "no",
}
_PING_SECONDS = 15
_LAST_WORDS_SECONDS = 2
_RESUME_AFTER_MS = 250
_BACK_OFF_MS = 3000
# The stock client reconnects after -32603, and gives up after this.
_FINAL_CODE = -32009
# What EventSource polyfills put in the query in place of the header, in lower case.
_LAST_ID_PARAMETERS = ("lasteventid", "last-event-id", "evs_last_event_id")


def _frame(data: bytes = b"", **fields: object) -> bytes:
    head = "".join(f"{name}: {value}\n" for name, value in fields.items() if value is not None)
    return b"%bdata: %b\n\n" % (head.encode(), data)


def _error_frame(encoder: TrpcEncoder, error: ApiError, name: str) -> bytes:
    shape = encoder.shape(error, name)
    if isinstance(error, FinalError):
        shape["code"] = _FINAL_CODE
    retry = _BACK_OFF_MS if error.kind.http_status in (500, 503) else None
    return _frame(dumps(encoder.wrap(shape)), event="serialized-error", retry=retry)


def refuse(encoder: TrpcEncoder, error: ApiError, name: str) -> web.Response:
    """Send an error as an event stream, under status 200: an EventSource reads the body of no other."""
    return web.Response(
        body=_frame(b"{}", event="connected") + _error_frame(encoder, error, name), headers=_HEADERS
    )


async def serve(
    request: web.BaseRequest,
    state: RequestState,
    streams: Streams,
    encoder: TrpcEncoder,
    procedure: Procedure,
    params: Any,
) -> web.StreamResponse:
    def is_connected() -> bool:
        return request.transport is not None and not request.transport.is_closing()

    in_query = (value for name, value in request.query.items() if name.lower() in _LAST_ID_PARAMETERS)
    last_event_id: object = request.headers.get("Last-Event-ID") or next(in_query, None)
    if procedure.resumable and isinstance(params, dict):
        # Where the stock client puts it when it makes a new EventSource, whose own id is then newer.
        in_input = params.pop("lastEventId", None)
        last_event_id = last_event_id or in_input
    with state.observing(procedure.name):
        async with streams.admitted(state, procedure, last_event_id, is_connected) as ctx:
            await ctx.runtime.admission.prepare_reply(ctx.request_state)
            response = web.StreamResponse(headers={**ctx.request_state.headers(), **_HEADERS})
            try:
                last_frame = await _relay(streams, ctx, params, encoder, request, response)
                # A client that has stopped reading must not be able to keep its connection open.
                async with asyncio.timeout(_LAST_WORDS_SECONDS):
                    await response.write_eof(last_frame)
            except (ConnectionError, TimeoutError):
                if request.transport:
                    request.transport.abort()
            return response


async def _relay(
    streams: Streams,
    ctx: StreamContext,
    params: Any,
    encoder: TrpcEncoder,
    request: web.BaseRequest,
    response: web.StreamResponse,
) -> bytes:
    """Writes every frame but the last, and returns that."""
    connecting = asyncio.Lock()

    async def connect() -> None:
        async with connecting:
            if not response.prepared:
                await response.prepare(request)
                retry = _RESUME_AFTER_MS if ctx.event_id else None
                await response.write(_frame(b"{}", event="connected", id=ctx.event_id, retry=retry))

    async def send(event: Any) -> None:
        await connect()
        await response.write(_frame(dumps(encoder.wrap(event)), id=ctx.event_id))

    async def keep_alive() -> None:
        with contextlib.suppress(ConnectionError):
            # A client may write as soon as it is connected, and must hear of that write.
            await ctx.until_listening()
            await connect()
            while True:
                await asyncio.sleep(_PING_SECONDS)
                await response.write(_frame(event="ping"))

    # The id goes out before anything is written, so that even the earliest reconnect is known for one.
    if ctx.event_id:
        await connect()
    pinging = asyncio.create_task(keep_alive())
    try:
        await streams.run(ctx, params, send)
        last_frame = _frame(event="return")
    except ApiError as error:
        last_frame = _error_frame(encoder, error, ctx.procedure.name)
    finally:
        pinging.cancel()
    await connect()
    return last_frame
