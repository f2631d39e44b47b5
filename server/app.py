"""The routes."""

from aiohttp import web

from server.auth.visit import public_origin
from server.dashboard.routes import dashboard_routes
from server.runtime import Runtime
from server.transports.connection import Runner
from server.transports.forward_auth import ForwardAuth
from server.transports.jsonrpc import JsonRpc
from server.transports.status import status_routes
from server.transports.trpc import PLAIN_PREFIX, SUPERJSON_PREFIX, Trpc


def build_runner(runtime: Runtime) -> Runner:
    # A bad --public-url stops the start, rather than failing each request.
    public_origin(runtime.settings.public_url)
    app = web.Application()
    app.router.add_post("/rpc", JsonRpc(runtime).handle)
    for prefix in (SUPERJSON_PREFIX, PLAIN_PREFIX):
        trpc = Trpc(runtime, transformed=prefix == SUPERJSON_PREFIX)
        resource = app.router.add_resource(prefix + "/{path:.*}")
        resource.add_route("GET", trpc.handle)
        resource.add_route("POST", trpc.handle)
    app.router.add_route("*", "/auth/verify", ForwardAuth(runtime).handle)
    app.add_routes(status_routes(runtime))
    app.add_routes(dashboard_routes())
    return Runner(app, runtime)
