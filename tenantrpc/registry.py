"""The procedures that a server offers."""

from procedures import ROUTERS
from server.rpc.procedure import Procedure
from server.rpc.router import collect


def load_procedures(path: str | None = None) -> dict[str, Procedure]:
    return collect(ROUTERS)
