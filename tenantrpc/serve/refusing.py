"""Answering in the app's place while no process runs it.

Otherwise a call would wait in the port's queue, and run long after its client had given up.
"""

import asyncio
import socket
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web

from schemas.errors import ApiError
from server.rpc.request_state import Credentials, RequestState
from server.transports.http import error_object, json_response
from server.transports.paths import SUPERJSON_PREFIX
from server.transports.trpc_encoder import TrpcEncoder
from tenantrpc.serve.listening import BACKLOG

T = TypeVar("T")

_POLL_SECONDS = 0.05


async def refuse_until(poll: Callable[[], T], listener: socket.socket, message: str) -> T:
    """Answer every request with a 503 until `poll` gives a true value, and return that."""

    async def refuse(request: web.BaseRequest) -> web.Response:
        state = RequestState(Credentials())
        error = ApiError("OVERLOADED", message)
        body = {"jsonrpc": "2.0", "id": None, "error": error_object(error, state.request_id)}
        if request.path.startswith(SUPERJSON_PREFIX):
            body = TrpcEncoder(state, True).error(error, request.path.removeprefix(SUPERJSON_PREFIX))
        response = json_response(body, 503)
        response.force_close()
        return response

    runner = web.ServerRunner(web.Server(refuse, access_log=None), shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener.dup(), backlog=BACKLOG).start()
        while not (result := poll()):
            await asyncio.sleep(_POLL_SECONDS)
        return result
    finally:
        await runner.cleanup()
