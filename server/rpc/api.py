"""A set of procedures that is served at one address."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from schemas.errors import invalid_field
from server.rpc.openrpc import build_document
from server.rpc.procedure import Procedure

Path = list[str | int]


class Api:
    """Procedures by name, and the OpenRPC document that describes them: the tenants', or the operator's."""

    def __init__(self, procedures: Mapping[str, Procedure], *, for_operator: bool = False) -> None:
        self.procedures = procedures
        self.for_operator = for_operator

    @cached_property
    def document(self) -> dict[str, Any]:
        return build_document(self.procedures.values(), for_operator=self.for_operator)

    def require_targets(
        self, limits: Iterable[tuple[Path, str | None]], *, shared: bool, kept: Iterable[str | None] = ()
    ) -> None:
        """Refuse an `appliesTo` that names nothing, since it would silently limit nothing.

        `shared` limits count only metered procedures. `kept` names pass, so that old settings stay editable.
        """
        counted = [each for each in self.procedures.values() if each.metered or not shared]
        known = {None, *kept}.union(*(each.targets for each in counted))
        for path, target in limits:
            if target not in known:
                which = " that is metered" if shared else ""
                raise invalid_field(
                    [*path, "appliesTo"], f"Give query, mutation, a namespace or a procedure{which}"
                )

    def require_shared_targets(self, limits: Mapping[str, Any], before: Mapping[str, Any] | None) -> None:
        """Do `require_targets` for the `limits` param of a member, a plan or an organization."""

        def targets(stored: Mapping[str, Any]) -> list[tuple[Path, str | None]]:
            windows, quota = stored.get("windows") or [], stored.get("quota") or {}
            found: list[tuple[Path, str | None]] = [(["limits", "quota"], quota.get("applies_to"))]
            return found + [
                (["limits", "windows", at], each["applies_to"]) for at, each in enumerate(windows)
            ]

        self.require_targets(targets(limits), shared=True, kept=[name for _, name in targets(before or {})])
