"""The procedures that a server offers."""

from dataclasses import replace

from procedures import OPERATOR_ROUTERS, ROUTERS
from server.rpc.procedure import Procedure
from server.rpc.router import Router, collect
from tenantrpc.own_procedures import load_own_procedures


def _built_in(routers: list[Router]) -> dict[str, Procedure]:
    return {name: replace(procedure, is_built_in=True) for name, procedure in collect(routers).items()}


OPERATOR_PROCEDURES = _built_in(OPERATOR_ROUTERS)


def load_procedures(path: str | None = None) -> dict[str, Procedure]:
    """The built-in procedures, and those of the operator's file at `path`."""
    built_in = _built_in(ROUTERS)
    if not path:
        return built_in
    return built_in | load_own_procedures(path, {router.namespace for router in ROUTERS})
