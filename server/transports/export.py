"""/operator/export/<id>: an organization's data as a stream of JSON Lines."""

import asyncio
import contextlib
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from schemas.operator import TenantReference
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.rpc.runtime import Runtime
from server.rpc.streams import CLIENT_LEFT
from server.services.admin_transaction import admin_transaction
from server.services.operator import export, export_lines
from server.transports.http import REQUEST_STATE, error_object

_HEADERS = {"Content-Type": "application/x-ndjson", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
_LAST_WORDS_SECONDS = 2

# It is not served as a procedure. It is declared so that an export is admitted, validated and counted as any
# call is.
_router = Router("orgs", metered=False)


@_router.mutation("export", scope=None, key_only=True)
async def _begin(ctx: Context, params: TenantReference) -> None:
    await admin_transaction(ctx, export.record_export, organization_id=params.id)
    await ctx.runtime.usage.flush(params.id)
    await ctx.runtime.billing.flush()


class Export:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def handle(self, request: web.Request) -> web.StreamResponse:
        runtime, state, organization_id = self._runtime, request[REQUEST_STATE], request.match_info["id"]
        (procedure,) = _router.procedures
        ctx = Context(runtime, state, procedure, await runtime.admission.admit(state, procedure))
        response = web.StreamResponse(headers=state.headers() | _HEADERS)
        outcome = CLIENT_LEFT
        try:
            params = procedure.parse({"id": organization_id})
            await runtime.lease.cancel_on_outage(procedure.handler(ctx, *params))
            await response.prepare(request)
            await runtime.lease.cancel_on_outage(self._send(ctx, organization_id, response))
            outcome = "OK"
        except (ConnectionError, TimeoutError):
            _hang_up(request)
        except Exception as error:
            failure = state.note_failure(error)
            outcome = failure.reason
            if not response.prepared:
                raise failure from None
            await _send_error(request, response, error_object(failure, state.request_id))
            _hang_up(request)
        finally:
            runtime.admission.meter.count(state, procedure.name, outcome, ctx.charge)
        return response

    async def _send(self, ctx: Context, organization_id: str, response: web.StreamResponse) -> None:
        runtime = self._runtime
        async with contextlib.aclosing(export.chunks(runtime.database, organization_id)) as chunks:
            async for chunk in chunks:
                # Rows that have arrived already are read without a wait, which would starve other calls.
                await asyncio.sleep(0)
                if runtime.stopping.is_set():
                    raise ApiError("OVERLOADED", "The server is stopping. Start the export again shortly.")
                # Nothing waits between this check and the write, so no data follows a revocation.
                await ctx.recheck_caller()
                async with asyncio.timeout(runtime.settings.idle_timeout_seconds):
                    await response.write(chunk)


async def _send_error(request: web.Request, response: web.StreamResponse, error: dict[str, Any]) -> None:
    """Write the last line, and wait a moment for it to leave, since hanging up drops what has not."""
    with contextlib.suppress(ConnectionError, TimeoutError):
        async with asyncio.timeout(_LAST_WORDS_SECONDS):
            await response.write(export_lines.line("error", error))
            while request.transport and request.transport.get_write_buffer_size():
                await asyncio.sleep(0.05)


def _hang_up(request: web.Request) -> None:
    """Leave the body unfinished, so that an HTTP client fails even if nobody reads the last line."""
    if request.transport:
        request.transport.abort()
