"""The routes that are not calls. `Edge` sends /rpc and the tRPC paths straight to their transports."""

from aiohttp import web

from server.dashboard.routes import dashboard_routes
from server.runtime import Runtime
from server.transports.connection import Runner
from server.transports.forward_auth import ForwardAuth
from server.transports.status import status_routes


def build_runner(runtime: Runtime) -> Runner:
    app = web.Application()
    app.router.add_route("*", "/auth/verify", ForwardAuth(runtime).handle)
    app.add_routes(status_routes(runtime))
    app.add_routes(dashboard_routes())
    return Runner(app, runtime)
