"""The procedures that a server offers: the built-in ones that its app keeps, and the app's own.

The dashboard keeps the few procedures that it needs. Its header `X-Dashboard` picks those over any of the
app's with the same names, but never for a call with a key. Fields and events that only a missing namespace
uses are hidden from the documents and the SDKs by `server/rpc/describe/left_out.py`, though replies still
have those fields and calls may still send them.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from procedures import OPERATOR_ROUTERS, ROUTERS
from server.rpc.api import Api
from server.rpc.app import App
from server.rpc.declare.router import Router, collect
from server.rpc.procedure import Procedure
from server.settings import SetupError
from tenantrpc.loader.app_file import (
    check_events,
    check_scopes,
    load_app_file,
    load_operator_procedures,
    load_routes,
    read_file,
)

log = logging.getLogger(__name__)

_ALWAYS_KEPT = {"auth", "rpc"}
# These were added after apps could take their names, so an app's namespace overrides them.
_OVERRIDABLE = {"webhooks"}
# What every page of the dashboard needs, whatever the app has left out: to sign in, and to show the plan.
# Keys exist in every app, so a leak can be reported too. That also takes a request with no key.
_OF_THE_DASHBOARD = ("session.", "organization.get", "organization.allowance", "apiKeys.reportLeak")


def _built_in(routers: list[Router]) -> dict[str, Procedure]:
    return {name: replace(procedure, is_built_in=True) for name, procedure in collect(routers).items()}


OPERATOR_PROCEDURES = _built_in(OPERATOR_ROUTERS)
_OPERATOR_NAMESPACES = {router.namespace for router in OPERATOR_ROUTERS}


def load_api(path: str | None = None) -> Api:
    """The tenants' API, with the App and the procedures of the app's file at `path`."""
    built_in = _built_in(ROUTERS)
    if not path:
        return Api(built_in)
    app, declared, operators, routes, jobs, collections = read_file(path)
    namespaces = _kept_namespaces(app)
    for taken in namespaces & _OVERRIDABLE & {each.name.partition(".")[0] for each in declared}:
        _log_overridden(path, taken)
        namespaces.remove(taken)
    kept = {name: each for name, each in built_in.items() if each.namespace in namespaces}
    own = load_app_file(declared, app, namespaces)
    left_out = {name: built_in[name] for name in built_in.keys() - kept if name.startswith(_OF_THE_DASHBOARD)}
    api = Api(
        kept | own,
        app,
        for_dashboard=left_out,
        collections=collections,
        jobs=jobs,
        routes=load_routes(routes, app),
        operator_procedures=load_operator_procedures(operators, _OPERATOR_NAMESPACES),
    )
    check_scopes(api)
    check_events(app)
    return api


@cache
def _log_overridden(path: str, namespace: str) -> None:
    """Log it once, though a start loads the app several times."""
    log.warning("the app has its own namespace %r, so the built-in one is not served (%s)", namespace, path)


def load_procedures(path: str | None = None) -> dict[str, Procedure]:
    return dict(load_api(path).procedures)


def operator_api(app: App, own: Mapping[str, Procedure] | None = None) -> Api:
    """The operator's API, with the app's `own` procedures for it."""
    return Api({**OPERATOR_PROCEDURES, **(own or {})}, app, for_operator=True)


def _kept_namespaces(app: App) -> set[str]:
    known = {router.namespace for router in ROUTERS}
    if unknown := set(app.builtins or ()) - known:
        choices = ", ".join(sorted(known - _ALWAYS_KEPT))
        raise SetupError(
            f"The App's builtins lists {min(unknown)!r}, which is not built in. Use any of: {choices}."
        )
    return known if app.builtins is None else {*app.builtins, *_ALWAYS_KEPT}
