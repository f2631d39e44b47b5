"""The routes that need no key: health, readiness and the API's descriptions."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

from aiohttp import web

from schemas.errors import ApiError
from server.auth.lease import CacheLease
from server.ratelimit.limiter import Limiter
from server.rpc.api import Api
from server.rpc.describe.openapi import build_openapi
from server.rpc.describe.openrpc import render
from server.settings import Settings
from server.transports.http import json_response


def status_routes(api: Api, lease: CacheLease, limiter: Limiter, settings: Settings) -> list[web.RouteDef]:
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

    return [
        web.get("/healthz", alive),
        web.get("/readyz", ready),
        _document_route("/openrpc.json", lambda: api.document),
        _document_route("/openapi.json", lambda: build_openapi(api.document, api.schemas)),
    ]


def _document_route(path: str, build: Callable[[], dict[str, Any]]) -> web.RouteDef:
    """Serve a document that is built and encoded once, when it is first asked for."""
    text = functools.cache(lambda: render(build()).encode())

    async def send(request: web.Request) -> web.Response:
        return web.Response(body=text(), content_type="application/json", charset="utf-8")

    return web.get(path, send)
