"""What a procedure knows about its call."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from datetime import datetime
from typing import Any, overload

import orjson
from pydantic import BaseModel

from schemas.base import Environment, Role
from schemas.errors import ApiError, RefusedValue
from schemas.jobs import JobStatus
from schemas.key_settings import MAX_CALLS
from schemas.scopes import LIVE_ONLY_SCOPES
from server.auth.caller import Caller
from server.auth.records import OrganizationRecord
from server.events.event import from_app
from server.fairness.slots import TenantSlots
from server.jobs.tenant_jobs import TenantJobs
from server.records.collection import AppCollection, M
from server.records.declarations import Collection
from server.records.store import AppStore, Fence
from server.rpc.event_definition import event_named
from server.rpc.idempotency.records import IdempotencyRecord
from server.rpc.operator_rights import write_fence
from server.rpc.procedure import Procedure
from server.rpc.request_state import Charge, Credentials, RequestState
from server.rpc.runtime import Runtime
from server.rpc.storage_cap import StorageCap, require_under_cap
from server.store.database import Session
from server.store.tenant import Filter, TenantCollection
from server.store.transactions import Transaction
from server.tasks import detach


class Context:
    """The first argument of every procedure and job.

    The properties from `organization_id` to `request_id` are public, and so are the methods from
    `has_scope` to `spend`.
    The rest serves the built-in procedures and may change.

    `except ValueError` catches the refusals of `emit`, `next_number` and `spend`, and those of a name or of a
    time with no zone. An unknown field, comparison or collection name is INVALID_INPUT if it came from a text
    or a dict's key in the call's input, and otherwise INTERNAL.
    """

    __slots__ = (
        "_app_store",
        "_charging",
        "_spent_by_run",
        "charge",
        "grows",
        "has_started",
        "idempotency_record",
        "must_run_once",
        "procedure",
        "request_state",
        "runtime",
    )

    def __init__(
        self, runtime: Runtime, state: RequestState, procedure: Procedure, charge: Charge | None = None
    ) -> None:
        self.runtime = runtime
        self.request_state = state
        self.procedure = procedure
        self.charge = charge
        self.idempotency_record: IdempotencyRecord | None = None
        self.has_started = False
        self.grows = False
        self.must_run_once = False
        """Set once an unmetered call has left an audit event, or charged a key."""
        self._app_store: AppStore | None = None
        self._spent_by_run: Counter[Transaction] | None = None
        self._charging: tuple[asyncio.Task[None], ...] = ()

    @classmethod
    def keyless(
        cls,
        runtime: Runtime,
        procedure: Procedure,
        organization: OrganizationRecord,
        environment: Environment,
        request_id: str,
        fence: Fence | None,
    ) -> "Context":
        """Return a context for a job or a `System`. No request holds its charge, so it is billed at once."""
        caller = Caller.keyless(organization, environment)
        state = RequestState(Credentials(), request_id, caller=caller, counted_for=organization.id)
        ctx = cls(runtime, state, procedure, Charge(caller, procedure.name, []))
        ctx.grows = procedure.grows is not False
        ctx._app_store = ctx._new_app_store(fence)
        return ctx

    @property
    def organization_id(self) -> str:
        return self.caller.organization.id

    @property
    def environment(self) -> Environment:
        return self.caller.environment

    @property
    def key_id(self) -> str | None:
        """The calling key. None for a dashboard session, and for a job."""
        return self.caller.key_id

    @property
    def owner_id(self) -> str | None:
        """The member behind the call. None for the organization's own key."""
        return self.caller.owner_id

    @property
    def persona_id(self) -> str | None:
        """The persona that the key is bound to, if any."""
        return self.caller.persona_id

    @property
    def subject(self) -> str | None:
        """Who the calling token was made for. None for a key, a session, or a token that names nobody."""
        return self.caller.subject

    @property
    def role(self) -> Role:
        return self.caller.role

    @property
    def plan(self) -> str | None:
        """The id of the organization's plan, if it has one."""
        return self.caller.organization.plan_id

    @property
    def organization_metadata(self) -> dict[str, Any]:
        """What the operator has noted about the organization. The organization itself cannot see it."""
        return dict(orjson.loads(self.caller.organization.metadata))

    @property
    def key_metadata(self) -> dict[str, Any]:
        """The key's metadata, which whoever manages the key can set. Empty for a dashboard session."""
        return dict(orjson.loads(self.caller.key.metadata)) if self.caller.key else {}

    @property
    def state(self) -> Any:
        """What the app's `lifespan` yielded in this process."""
        return self.runtime.app_state

    @property
    def procedure_name(self) -> str:
        return self.procedure.name

    @property
    def request_id(self) -> str:
        return self.request_state.request_id

    def has_scope(self, scope: str) -> bool:
        """Whether the caller could call a procedure that needs `scope`."""
        if fault := self.runtime.api.misspelt(scope):
            raise ValueError(fault)
        return self.caller.may_use(scope) and not (self.environment == "test" and scope in LIVE_ONLY_SCOPES)

    @overload
    def collection(self, name: Collection[M]) -> AppCollection[M]: ...
    @overload
    def collection(self, name: str, model: type[M]) -> AppCollection[M]: ...
    def collection(self, name: Collection[M] | str, model: type[M] | None = None) -> AppCollection[M]:
        """Your own records, bound to the caller's organization and environment.

        Give a declared `Collection`, or a name and a model that has an `id: str`.
        """
        if isinstance(name, Collection) and model is None:
            self.app_store.require_declared(name)
            return AppCollection(self.app_store, name.name, name.model)
        if isinstance(name, Collection) or model is None:
            raise TypeError("ctx.collection takes a Collection, or a name and a model.")
        return AppCollection(self.app_store, name, model)

    async def next_number(self, name: str) -> int:
        """1, 2, 3 and so on: each `name` counts by itself, in each organization and environment."""
        return await self.app_store.next_number(name)

    async def emit(self, event: str, payload: BaseModel | Mapping[str, Any]) -> None:
        """Send an event of your own to the webhooks of the caller's organization, and to the operator's.

        It is stored when this returns. In an atomic mutation, it is stored with the other writes or never.
        If the App declares events, it must be one of them, and `payload` must fit its model.

        A declared event's payload is written like a procedure's result, so a subclass's extra fields are not
        sent. While the plan lacks the event's scope, a new subscription to it or its group is refused, but
        "every event" is accepted. To change an endpoint's URL, a key needs the scope of each event in its log
        too, since a retry would go to the new URL.
        """
        events = self.runtime.api.app.events
        declared = event_named(events, event) if events else None
        data = declared.data_of(payload) if declared else payload
        made = from_app(self.organization_id, self.environment, event, data)
        if declared and declared.scope:
            made.scope = declared.scope
            # It is the organization's plan that counts, whoever calls.
            organization = Caller.keyless(self.caller.organization, self.environment)
            made.operator_only = not organization.may_use(declared.scope)
        await self.runtime.outbox.emit(self.app_store, made)

    async def enqueue(
        self,
        job: Callable[..., Awaitable[Any]],
        params: BaseModel | Mapping[str, Any] | None = None,
        *,
        at: datetime | None = None,
        key: str | None = None,
    ) -> JobStatus:
        """Store a job for this tenant, to run now or `at` a time. In a transaction, it commits with the rest.

        While a job of this name and `key` is waiting, no second one is stored, and that one is returned.

        A job that has stored progress does not count as waiting.
        """
        definition = self.runtime.api.job_of(job)
        packed = await definition.packed(params, self.app_store.slots)
        return await self._jobs.enqueue(definition.name, packed, at, key, self.request_id)

    async def job(self, id: str) -> JobStatus:
        """Return one of this tenant's jobs. For any other id, the client gets NOT_FOUND."""
        return await self._jobs.status(id)

    async def cancel_job(self, id: str) -> JobStatus:
        """Cancel one of this tenant's jobs, unless it has finished. Its committed steps stay."""
        return await self._jobs.cancel(id)

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """Store all of the block's writes, events, jobs and charges, or none.

        Inside it, and inside an atomic mutation, the queries of `asyncio.gather` run one at a time. It can go
        on after catching NOT_FOUND, or ALREADY_EXISTS for a declared field. A task that outlives it loses the
        use of the storage. If its server is killed, another undoes it about a second after it gets in the
        way.
        """
        async with self.app_store.block():
            yield
        await self._await_charges()

    async def spend(self, units: int, *, require: bool = False) -> None:
        """Charge the caller for work, on top of the procedure's `cost`.

        No limit refuses it. It may overdraw a limit or the credits, and later calls are then refused. With
        `require`, call it before the work: it charges all of the units, or raises the 429 and charges none.
        """
        if type(units) is not int or not 0 <= units <= MAX_CALLS:
            fault = RefusedValue if type(units) is int else ValueError
            raise fault(f"ctx.spend takes a whole number of units, from 0 to {MAX_CALLS:,}.")
        if (charge := self.charge) is None:
            raise RuntimeError(f"{self.procedure.name} is public, so there is nobody to charge")
        if write_fence(self.caller, self.procedure):
            # The operator is never charged, so this must not count as a write.
            return
        meter, state, targets = self.runtime.admission.meter, self.request_state, self.procedure.targets
        store = self.app_store

        def begin_charging() -> None:
            self._charging += (detach(meter.spend(state, charge, targets, units)),)

        async def charge_with(transaction: Transaction) -> None:
            if require:
                await meter.spend(state, charge, targets, units, required=True, transaction=transaction)
                return
            # If the counters' store is unavailable, the work must not commit unpaid.
            await meter.look(state, self.caller, targets)
            transaction.after_commit.append(begin_charging)

        if units and (store.fence or (store.transaction and not self.procedure.atomic)):
            await store.write(charge_with, queue=None)
            await self._await_charges()
            return
        with self._not_yet_paid(units) as unpaid:
            if unpaid:
                await meter.spend(state, charge, targets, unpaid, required=require)

    async def _await_charges(self) -> None:
        charging, self._charging = self._charging, ()
        await asyncio.gather(*map(asyncio.shield, charging))

    @contextlib.contextmanager
    def _not_yet_paid(self, units: int) -> Iterator[int]:
        """Yield the units still to charge. If the block raises, they count as not paid.

        A retried atomic mutation pays only for its most costly attempt.
        """
        if (run := self.app_store.transaction) is None:
            yield units
            return
        spent = self._spent_by_run = self._spent_by_run or Counter()
        paid = max(spent.values(), default=0)
        spent[run] += units
        try:
            yield max(spent[run] - paid, 0)
        except ApiError:
            spent[run] -= units
            raise

    @property
    def app_store(self) -> AppStore:
        if self._app_store is None:
            self._app_store = self._new_app_store(write_fence(self.caller, self.procedure))
        return self._app_store

    def _new_app_store(self, fence: Fence | None) -> AppStore:
        # Only a mutation can declare that it does not grow. A query that writes is held to the cap.
        is_exempt = self.procedure.kind == "mutation" and not self.grows
        cap = StorageCap(self.runtime, self.organization_id, self._note_served, is_exempt=is_exempt)
        return AppStore(self.runtime.app_storage, self.organization_id, self.environment, fence, cap)

    def _note_served(self) -> None:
        if self.charge:
            self.charge.has_served = True

    @property
    def _jobs(self) -> TenantJobs:
        return TenantJobs(self.app_store, self.runtime.jobs, self.runtime.backlog)

    def follow(self, organization: OrganizationRecord) -> None:
        """Have a keyless context go by its organization as it now is. A job may outlast a plan."""
        if organization is not self.caller.organization:
            self.request_state.caller = Caller.keyless(organization, self.environment)

    @property
    def _tenant(self) -> Filter:
        return {"organization_id": self.organization_id, "environment": self.environment}

    @property
    def caller(self) -> Caller:
        if self.request_state.caller is None or self.procedure.public:
            raise RuntimeError(f"{self.procedure.name} is public, so it has no caller")
        return self.request_state.caller

    @property
    def slots(self) -> TenantSlots:
        return self.request_state.slots

    def parse(self, params: Any) -> tuple[BaseModel, ...]:
        """Return the handler's arguments. Refuse a call that would store more where there is no room.

        A nearly full disk refuses every call that grows. The plan's cap refuses the built-in ones that list
        its error, and leaves an app's to their writes.
        """
        arguments, grows = self.procedure.parse(params), self.procedure.grows
        self.grows = grows(*arguments) if callable(grows) else grows
        # The operator must be able to suspend or limit whoever fills the disk.
        if self.grows and not self.request_state.for_operator:
            self.runtime.disk.require_room()
            if self.procedure.is_built_in and "STORAGE_LIMIT_REACHED" in self.procedure.errors:
                require_under_cap(self.runtime, self.caller.organization)
        return arguments

    async def recheck_caller(self) -> None:
        """Raise ApiError if the caller has lost the right to this call since it was admitted."""
        await self.runtime.admission.recheck(self.request_state, self.procedure)

    def tenant_data(
        self, collection: str, *, visible: Filter | None = None, session: Session | None = None
    ) -> TenantCollection:
        """A collection, bound to the caller's organization and environment."""
        return TenantCollection(
            self.runtime.database[collection], self._tenant, visible=visible, session=session
        )
