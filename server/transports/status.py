"""The routes that need no key: health, readiness and the API's description."""

import asyncio
import functools

from aiohttp import web

from schemas.errors import ApiError
from server.auth.lease import CacheLease
from server.ratelimit.limiter import Limiter
from server.rpc.api import Api
from server.rpc.openrpc import render
from server.settings import Settings
from server.transports.http import json_response


def status_routes(api: Api, lease: CacheLease, limiter: Limiter, settings: Settings) -> list[web.RouteDef]:
    @functools.cache
    def description() -> bytes:
        return render(api.document).encode()

    async def alive(request: web.Request) -> web.Response:
        return json_response({"status": "ok"})

    async def ready(request: web.Request) -> web.Response:
        mongodb, counters = await asyncio.gather(lease.renew(), limiter.ping(), return_exceptions=True)
        if fault := mongodb or counters:
            store = "Redis" if settings.redis_url and not mongodb else "MongoDB"
            # A part that knows the cause names it. The stock message names no store.
            if isinstance(fault, ApiError) and store in fault.message:
                raise fault
            raise ApiError("STORE_UNAVAILABLE", f"The server cannot reach {store}. Try again shortly.")
        return json_response({"status": "ok"})

    async def openrpc(request: web.Request) -> web.Response:
        return web.Response(body=description(), content_type="application/json", charset="utf-8")

    return [
        web.get("/healthz", alive),
        web.get("/readyz", ready),
        web.get("/openrpc.json", openrpc),
    ]
