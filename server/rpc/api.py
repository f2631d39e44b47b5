"""A set of procedures that is served at one address."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from server.rpc.openrpc import build_document
from server.rpc.procedure import Procedure


class Api:
    """Procedures by name, and the OpenRPC document that describes them."""

    def __init__(self, procedures: Mapping[str, Procedure]) -> None:
        self.procedures = procedures

    @cached_property
    def document(self) -> dict[str, Any]:
        return build_document(self.procedures.values())
