"""The procedures that a server offers."""

from procedures import OPERATOR_ROUTERS, ROUTERS
from server.rpc.procedure import Procedure
from server.rpc.router import collect
from tenantrpc.own_procedures import load_own_procedures

OPERATOR_PROCEDURES = collect(OPERATOR_ROUTERS)


def load_procedures(path: str | None = None) -> dict[str, Procedure]:
    """The built-in procedures, and those of the operator's file at `path`."""
    built_in = collect(ROUTERS)
    if not path:
        return built_in
    return built_in | load_own_procedures(path, {router.namespace for router in ROUTERS})
