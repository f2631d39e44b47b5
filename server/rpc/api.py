"""A set of procedures that is served at one address."""

import difflib
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from schemas.errors import invalid_field
from schemas.redaction import excerpt
from schemas.scopes import ALL, BUILT_IN_SCOPES, DEFAULT_SCOPES
from server.auth.browser import BrowserRequest
from server.records.declarations import Collection
from server.rpc.app import App
from server.rpc.describe.api_schemas import ApiSchemas
from server.rpc.describe.openrpc import build_document
from server.rpc.job_definition import JobDefinition
from server.rpc.procedure import Procedure
from server.rpc.route import Route

Path = list[str | int]


class Api:
    """Procedures by name, and the OpenRPC document that describes them: the tenants', or the operator's."""

    def __init__(
        self,
        procedures: Mapping[str, Procedure],
        app: App | None = None,
        *,
        for_dashboard: Mapping[str, Procedure] | None = None,
        for_operator: bool = False,
        collections: Mapping[str, Collection[Any]] | None = None,
        jobs: Mapping[str, JobDefinition] | None = None,
        routes: Sequence[Route] = (),
        operator_procedures: Mapping[str, Procedure] | None = None,
    ) -> None:
        """`for_dashboard` has those that the app has left out, and that the dashboard cannot do without.

        `operator_procedures` are those that the app adds to the operator's Api. This one does not serve them.
        """
        self.procedures = procedures
        self.app = app or App()
        self.for_dashboard = for_dashboard or {}
        self.for_operator = for_operator
        self.collections = collections or {}
        self.jobs = jobs or {}
        self.routes = routes
        self.operator_procedures = operator_procedures or {}

    @property
    def admitted(self) -> list[Procedure]:
        """All that a request can be admitted as: the procedures, and those that stand for routes."""
        return [*self.procedures.values(), *(route.procedure for route in self.routes)]

    @property
    def has_app_procedures(self) -> bool:
        return bool(self.jobs or self.operator_procedures) or not all(
            each.is_built_in for each in self.admitted
        )

    def job_of(self, handler: object) -> JobDefinition:
        """Return the job that `handler` was declared as, if a tenant can have it."""
        for definition in self.jobs.values():
            if definition.procedure.handler == handler and not definition.takes_system:
                return definition
        raise ValueError(
            "ctx.enqueue takes a function that is declared with @router.job, on a Router at the top level of "
            "the --procedures file. Put any other decorator below that one."
        )

    def find(self, name: str, browser: BrowserRequest | None) -> Procedure | None:
        """The procedure of that name. Only a request with no key can reach those kept for the dashboard."""
        if browser and name in self.for_dashboard and (browser.is_dashboard or name not in self.procedures):
            return self.for_dashboard[name]
        return self.procedures.get(name)

    @cached_property
    def schemas(self) -> ApiSchemas:
        """For OpenAPI and MCP, whose clients may check each result against its schema."""
        return ApiSchemas(self.procedures.values(), self.app, cautious=True)

    @cached_property
    def document(self) -> dict[str, Any]:
        return build_document(self.procedures.values(), self.app, for_operator=self.for_operator)

    @cached_property
    def built_in_namespaces(self) -> list[str]:
        return sorted({each.namespace for each in self.procedures.values() if each.is_built_in})

    @cached_property
    def unused_scopes(self) -> frozenset[str]:
        """The built-in scopes that no procedure needs, since the app has left theirs out."""
        used = {scope for each in self.admitted for scope in each.scopes}
        return frozenset(BUILT_IN_SCOPES["admin"]) - used - (self.app.scopes or {}).keys()

    @cached_property
    def default_scopes(self) -> Sequence[str]:
        if self.app.default_scopes is not None:
            return self.app.default_scopes
        return [scope for scope in DEFAULT_SCOPES if scope not in self.unused_scopes]

    def misspelt(self, scope: str) -> str | None:
        """Say what is wrong with a scope, if the app declares its scopes and this is none that it has."""
        if self.app.scopes is None:
            return None
        known = [
            ALL,
            *self.app.scopes,
            *(each for each in BUILT_IN_SCOPES["admin"] if each not in self.unused_scopes),
        ]
        if scope in known:
            return None
        close = difflib.get_close_matches(scope, known, 1)
        return f"There is no scope {excerpt(scope)}" + (f". Did you mean {close[0]}?" if close else ".")

    def require_scopes(self, scopes: Iterable[str], path: Path, kept: Container[str] = ()) -> None:
        """Refuse a misspelt scope. `kept` ones pass, so that old settings stay editable."""
        for index, scope in enumerate(scopes):
            if scope not in kept and (fault := self.misspelt(scope)):
                raise invalid_field([*path, index], fault)

    def require_targets(
        self, limits: Iterable[tuple[Path, str | None]], *, shared: bool, kept: Iterable[str | None] = ()
    ) -> None:
        """Refuse an `appliesTo` that names nothing, since it would silently limit nothing.

        `shared` limits count only metered procedures. `kept` names pass, so that old settings stay editable.
        """
        counted = [each for each in self.admitted if each.metered or not shared]
        known = {None, *kept}.union(*(each.targets for each in counted))
        for path, target in limits:
            if target not in known:
                which = " that is metered" if shared else ""
                raise invalid_field(
                    [*path, "appliesTo"], f"Give query, mutation, a namespace or a procedure{which}"
                )

    def check_shared_limits(self, limits: Mapping[str, Any], before: Mapping[str, Any] | None) -> None:
        """Check the names in the `limits` param of a member, a plan or an organization."""

        def targets(stored: Mapping[str, Any]) -> list[tuple[Path, str | None]]:
            windows, quota = stored.get("windows") or [], stored.get("quota") or {}
            found: list[tuple[Path, str | None]] = [(["limits", "quota"], quota.get("applies_to"))]
            return found + [
                (["limits", "windows", at], each["applies_to"]) for at, each in enumerate(windows)
            ]

        self.require_targets(targets(limits), shared=True, kept=[name for _, name in targets(before or {})])
        self.require_scopes(
            limits.get("scopes") or (), ["limits", "scopes"], (before or {}).get("scopes") or ()
        )
