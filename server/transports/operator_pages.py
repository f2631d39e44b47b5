"""The operator's document and reference page, which exist only while there is an operator key."""

import asyncio
import functools
from collections.abc import Iterable
from time import monotonic

from aiohttp import web

from server.auth.lease import LEASE_SECONDS
from server.rpc.describe.openrpc import render
from server.rpc.runtime import Runtime
from server.services.operator import keys
from server.tasks import detach


class _KeyWatch:
    """Whether an operator key is live. Anyone may ask, so all share one query for the length of a lease."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._query: asyncio.Task[bool] | None = None
        self._stale_at = 0.0

    async def any_is_live(self) -> bool:
        await self._runtime.lease.renew()
        if self._query is None or (self._query.done() and monotonic() >= self._stale_at):
            self._stale_at = monotonic() + LEASE_SECONDS
            self._query = detach(keys.any_is_live(self._runtime.database))
        return await self._runtime.lease.cancel_on_outage(asyncio.shield(self._query))


def operator_page_routes(runtime: Runtime, pages: Iterable[web.RouteDef]) -> list[web.RouteDef]:
    """Serve the operator's document, and the GET routes in `pages`, under /operator."""
    watch = _KeyWatch(runtime)

    @functools.cache
    def description() -> bytes:
        return render(runtime.operator_api.document).encode()

    async def openrpc(request: web.Request) -> web.Response:
        return web.Response(body=description(), content_type="application/json", charset="utf-8")

    def guarded(page: web.RouteDef) -> web.RouteDef:
        async def handle(request: web.Request) -> web.StreamResponse:
            if not await watch.any_is_live():
                raise web.HTTPNotFound
            if request.method not in ("GET", "HEAD"):
                raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
            return await page.handler(request)

        # For every method, since the router's own 405 would tell this path from an unknown one.
        return web.route("*", f"/operator{page.path}", handle)

    return [guarded(page) for page in (web.get("/openrpc.json", openrpc), *pages)]
