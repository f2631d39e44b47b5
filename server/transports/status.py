"""The routes that need no key: health, readiness and the API's description."""

import asyncio
import functools

from aiohttp import web

from schemas.errors import ApiError
from server.reference.routes import reference_routes
from server.rpc.openrpc import render
from server.runtime import Runtime
from server.transports.http import json_response


def status_routes(runtime: Runtime) -> list[web.RouteDef]:
    @functools.cache
    def description() -> bytes:
        return render(runtime.document).encode()

    async def alive(request: web.Request) -> web.Response:
        return json_response({"status": "ok"})

    async def ready(request: web.Request) -> web.Response:
        faults = await asyncio.gather(
            runtime.freshness.renew(), runtime.limiter.ping(), return_exceptions=True
        )
        if any(faults):
            away = "Redis" if runtime.settings.redis_url and not faults[0] else "MongoDB"
            raise ApiError("STORE_UNAVAILABLE", f"The server cannot reach {away}. Try again shortly.")
        return json_response({"status": "ok"})

    async def openrpc(request: web.Request) -> web.Response:
        return web.Response(body=description(), content_type="application/json", charset="utf-8")

    return [
        web.get("/healthz", alive),
        web.get("/readyz", ready),
        web.get("/openrpc.json", openrpc),
        *reference_routes(),
    ]
