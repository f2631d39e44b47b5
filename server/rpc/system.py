"""`System`: the first argument of an app's code that runs for no one tenant."""

from dataclasses import replace
from typing import Any

from schemas.base import Environment
from schemas.errors import ApiError, not_found
from server.auth.records import OrganizationRecord
from server.records.declarations import Collection, M
from server.records.locating import locate_record
from server.records.store import Fence
from server.rpc.context import Context
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.rpc.runtime import Runtime


class System:
    """The only way to any tenant's data. Whoever holds one must check for itself who is asking."""

    def __init__(
        self, runtime: Runtime, state: RequestState, procedure: Procedure, fence: Fence | None = None
    ) -> None:
        self._runtime = runtime
        self._request_state = state
        self._procedure = procedure
        self._fence = fence
        self._contexts: dict[tuple[str, str], Context] = {}

    @property
    def state(self) -> Any:
        """What the app's `lifespan` yielded in this process."""
        return self._runtime.app_state

    @property
    def request_id(self) -> str:
        return self._request_state.request_id

    async def tenant(self, organization_id: str, environment: Environment = "live") -> Context:
        """Return a Context with no key, for an organization's live or test data.

        An unknown id raises NOT_FOUND. A suspended one raises ORG_SUSPENDED, except for the operator.
        So does each later write or charge of the Context.
        """
        _check_environment(environment)
        organization = await self._reachable(organization_id)
        # One for each tenant, so that a transaction takes in all of that tenant's writes.
        if (tenant := (organization_id, environment)) not in self._contexts:

            async def check() -> None:
                self._contexts[tenant].follow(await self._reachable(organization_id))
                if self._fence:
                    await self._fence.check()

            fence, procedure = (
                Fence(check, self._fence.job if self._fence else None),
                replace(self._procedure, public=False),
            )
            self._contexts[tenant] = Context.keyless(
                self._runtime, procedure, organization, environment, self.request_id, fence
            )
        return self._contexts[tenant]

    async def _reachable(self, organization_id: str) -> OrganizationRecord:
        if (organization := await self._runtime.authenticator.organization(organization_id)) is None:
            raise not_found("organization")
        if organization.suspended and not self._request_state.for_operator:
            raise ApiError("ORG_SUSPENDED")
        return organization

    async def locate(
        self, collection: Collection[M], /, environment: Environment = "live", **fields: Any
    ) -> tuple[Context, M] | None:
        """Find a record by a `global_unique` field, and return its tenant's Context and the record.

        Return None if there is none, or if `tenant` would refuse its organization.

        A value of the wrong type finds nothing, so convert a form's text if the field holds numbers. For an
        entry of several fields, give them all.
        """
        _check_environment(environment)
        if (found := await locate_record(self._runtime.app_storage, collection, environment, fields)) is None:
            return None
        try:
            ctx = await self.tenant(found["organization_id"], environment)
        except ApiError as error:
            if error.reason in ("NOT_FOUND", "ORG_SUSPENDED"):
                return None
            raise
        record = await ctx.collection(collection).get(found["_id"])
        return None if record is None else (ctx, record)


def _check_environment(environment: str) -> None:
    if environment not in ("live", "test"):
        raise ValueError("A System takes the environment 'live' or 'test'.")
