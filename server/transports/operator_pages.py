"""The operator's document, reference page and console, which exist only while there is an operator key."""

import functools
from collections.abc import Iterable

from aiohttp import web

from server.auth.lease import LEASE_SECONDS, lease_clock
from server.cache import Cache
from server.rpc.describe.openrpc import render
from server.rpc.runtime import Runtime
from server.services.operator import keys


def operator_page_routes(runtime: Runtime, pages: Iterable[web.RouteDef]) -> list[web.RouteDef]:
    """Serve the operator's document, and the GET routes in `pages`, under /operator."""

    async def fetch(periods: list[str]) -> dict[str, bool]:
        return dict.fromkeys(periods, await keys.any_is_live(runtime.database))

    answers = Cache(fetch, capacity=2)

    async def has_live_key() -> bool | None:
        """Anyone may ask, so the requests of one lease-long period share one query."""
        await runtime.lease.renew()
        return await runtime.lease.cancel_on_outage(answers.get(str(lease_clock() // LEASE_SECONDS)))

    @functools.cache
    def description() -> bytes:
        return render(runtime.operator_api.document).encode()

    async def openrpc(request: web.Request) -> web.Response:
        return web.Response(body=description(), content_type="application/json", charset="utf-8")

    def guarded(page: web.RouteDef) -> web.RouteDef:
        async def handle(request: web.Request) -> web.StreamResponse:
            if not await has_live_key():
                raise web.HTTPNotFound
            if request.method not in ("GET", "HEAD"):
                raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
            return await page.handler(request)

        # For every method, since the router's own 405 would tell this path from an unknown one.
        return web.route("*", f"/operator{page.path}", handle)

    return [guarded(page) for page in (web.get("/openrpc.json", openrpc), *pages)]
