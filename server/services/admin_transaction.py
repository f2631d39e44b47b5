"""Admin transactions: a write to an organization's keys, members or settings, with its audit events.

The events count against the organization's `--max-audit-bytes-per-day`, unless the procedure has
`grows=False`.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import orjson
from pydantic.alias_generators import to_camel

from schemas.errors import not_found
from server.audit import AUDIT, audit_event
from server.auth.directory import with_plans
from server.auth.lease import PROPAGATION_SECONDS
from server.auth.records import (
    KEYS,
    MEMBERS,
    OPERATOR_ID,
    OPERATOR_ORGANIZATION,
    ORGANIZATIONS,
    KeyRecord,
    MemberRecord,
    OrganizationRecord,
    PlanRecord,
)
from server.events.endpoints import WebhookRecord, read_endpoints
from server.events.event import Event, from_audit
from server.events.outbox import enqueue
from server.events.rechecks import DEADLINE_RECHECKS, RECHECKS, recheck_after, wants_deadlines
from server.jobs.documents import JOBS
from server.jobs.recurring import waking
from server.json_text import dumps
from server.rpc.context import Context
from server.services.audit_allowance import EVENT_BYTES, spend_audit_bytes
from server.store import change_log
from server.store.bulk import write_all
from server.store.conflicts import LONGEST_BACK_OFF_SECONDS
from server.store.database import Database, Document, Session, StoreError
from server.store.ids import now
from server.store.tenant import Filter, TenantCollection
from server.store.transactions import in_transaction

T = TypeVar("T")
Work = Callable[["AdminTransaction"], Awaitable[T]]
LockFirst = Callable[[Session], Awaitable[object]]


class Author(NamedTuple):
    """Who made an admin transaction, and from where."""

    actor: dict[str, str | None]
    ip: str | None = None
    request_id: str | None = None


class ChatTarget(NamedTuple):
    """A persona or one of its sources, as the target of an audit event."""

    id: str
    name: str
    environment: str
    persona_id: str


class JobTarget(NamedTuple):
    """A job, as the target of an audit event."""

    id: str
    name: str


Target = KeyRecord | MemberRecord | OrganizationRecord | PlanRecord | WebhookRecord | ChatTarget | JobTarget

OPERATOR = Author({"type": "operator", "id": None, "name": "Operator"})
SERVER = Author({"type": "operator", "id": None, "name": "The server"})


@dataclass
class AdminTransaction:
    """One transaction on one organization, with the audit events and cache invalidations that it owes.

    Work reads and writes through `keys`, `members` and `collection`, describes itself with `record`, and adds
    to `invalidated`. `finish` writes both lists, so they commit with the work or not at all.
    """

    database: Database
    session: Session
    organization: OrganizationRecord
    author: Author
    events: list[Document] = field(default_factory=list)
    invalidated: list[str] = field(default_factory=list)
    """What caches must forget: the ids of organizations and members, and the lookups of keys."""
    audit_bytes: int = 0
    """The size of its audit events, including any that are written later, as a large import's are."""
    woken: set[str] = field(default_factory=set)
    """The recurring jobs that it leaves work for. If waking one fails, that job's next run finds the work."""
    has_queued_events: bool = False
    _endpoints: list[WebhookRecord] | None = None

    @property
    def keys(self) -> TenantCollection:
        return self.collection(KEYS)

    @property
    def members(self) -> TenantCollection:
        return self.collection(MEMBERS)

    def collection(self, name: str) -> TenantCollection:
        return self._collection_of(name, {"organization_id": self.organization.id})

    def _collection_of(self, name: str, tenant: Filter) -> TenantCollection:
        return TenantCollection(self.database[name], tenant, session=self.session)

    async def update_organization(self, **fields: Any) -> None:
        await self.database[ORGANIZATIONS].update_one(
            {"_id": self.organization.id}, {"$set": fields}, session=self.session
        )
        for name, value in fields.items():
            setattr(self.organization, name, value)

    def record(
        self,
        action: str,
        target: Target,
        before: Mapping[str, Any] | None = None,
        after: Mapping[str, Any] | None = None,
        *,
        operator_only: bool = False,
    ) -> None:
        """Add an audit event with the fields that differ. Never pass a secret.

        The organization's admins can read it, unless it is `operator_only`.
        """
        before, after = before or {}, after or {}
        changes = {
            to_camel(name) if "_" in name else name: {"before": before.get(name), "after": after.get(name)}
            for name in {**before, **after}
            if before.get(name) != after.get(name)
        }
        text = dumps(changes)
        self.audit_bytes += EVENT_BYTES + len(text)
        self.events.append(
            audit_event(
                action,
                **self.author._asdict(),
                target_id=target.id,
                target_name=target.name,
                environment=target.environment if isinstance(target, KeyRecord | ChatTarget) else "live",
                # As text, because metadata may have names that MongoDB would read as operators.
                changes=text.decode(),
                **({"operator_only": True} if operator_only else {}),
                **({"about_persona": target.persona_id} if isinstance(target, ChatTarget) else {}),
            )
        )

    async def write_events(self) -> None:
        if self.events:
            await self.collection(AUDIT).insert(*self.events)
            await self._queue_for_webhooks()
            self.events.clear()

    async def notify(self, events: Iterable[Event]) -> None:
        """Send events to the webhooks of the organization and of the operator, if the transaction commits."""
        if endpoints := await self._read_endpoints():
            source = self.organization.id
            self.has_queued_events |= await enqueue(self._collection_of, source, list(events), endpoints)

    async def _read_endpoints(self) -> list[WebhookRecord]:
        if self._endpoints is None:
            owners = [self.organization.id, OPERATOR_ID]
            self._endpoints = await read_endpoints(self.database, owners, self.session)
        return self._endpoints

    async def _queue_for_webhooks(self) -> None:
        await self.notify(from_audit(self.organization.id, each) for each in self.events)
        if wants_deadlines(await self._read_endpoints()) and (recheck := recheck_after(self.events)):
            await self.collection(RECHECKS).insert(recheck)
            self.woken.add(DEADLINE_RECHECKS)

    async def finish(self) -> None:
        await self.write_events()
        if self.invalidated:
            await change_log.append(self.database, self.invalidated, self.session)


async def begin_admin_transaction(
    database: Database, session: Session, organization_id: str, author: Author
) -> AdminTransaction:
    """Lock the organization by writing its document, and return the transaction.

    Its admin transactions then run one at a time across all processes, so a cap can be checked by counting.
    Under OPERATOR_ID, so do those of the operator that belong to no organization.
    """
    where, touch = {"_id": organization_id}, {"$inc": {"revision": 1}}
    if organization_id == OPERATOR_ID:
        await database["meta"].update_one(where, touch, upsert=True, session=session)
        return AdminTransaction(database, session, replace(OPERATOR_ORGANIZATION), author)
    found = await database[ORGANIZATIONS].find_one_and_update(where, touch, session=session)
    if found is None:
        raise not_found("organization")
    (organization,) = await with_plans(database, [found], session)
    return AdminTransaction(database, session, organization, author)


async def admin_transaction(
    ctx: Context, work: Work[T], lock_first: LockFirst | None = None, *, organization_id: str | None = None
) -> T:
    """Run `work` for the caller. It may run more than once, and should read `ctx.caller` afresh each time.

    `lock_first` writes a busy row as the transaction's first step. Any later, another process would nearly
    always have written it since the transaction began. Only the operator may name an `organization_id`.
    """
    if organization_id is not None and (not ctx.caller.is_operator or organization_id == OPERATOR_ID):
        raise not_found("organization")
    organization_id = organization_id or ctx.organization_id

    async def as_caller(tx: AdminTransaction) -> T:
        # The transaction before this one may have revoked or narrowed the caller, on another process and so
        # lately that the cache has not heard. The caller could then undo it.
        await ctx.runtime.lease.catch_up()
        await ctx.recheck_caller()
        who = ctx.caller.key or ctx.caller.owner
        assert who is not None
        tx.author = author_of(ctx, who)
        return await work(tx)

    # Each caller has one slot in an organization's queue, so none can hold up its own revocation.
    async with ctx.runtime.lock(f"{organization_id}/caller/{ctx.key_id or ctx.owner_id}"):
        return await admin_transaction_in(ctx, organization_id, as_caller, lock_first)


async def admin_transaction_in(
    ctx: Context, organization_id: str, work: Work[T], lock_first: LockFirst | None = None
) -> T:
    """Run `work` on an organization that is not the caller's, as a sign-in does.

    `work` checks the right to be there. The author is the operator until `work` names another.
    """
    runtime = ctx.runtime
    author = OPERATOR._replace(ip=ctx.request_state.credentials.address, request_id=ctx.request_id)

    async def within_allowance(tx: AdminTransaction) -> T:
        result = await work(tx)
        if counted := spend_audit_bytes(ctx, tx.organization, tx.audit_bytes):
            await tx.update_organization(**counted)
        return result

    async with runtime.lock(organization_id):
        result, tx = await _commit(runtime.database, organization_id, author, within_allowance, lock_first)
        ctx.must_run_once |= tx.audit_bytes > 0
        if tx.audit_bytes and organization_id != OPERATOR_ID:
            runtime.sizes.note(organization_id)
        if tx.has_queued_events:
            runtime.outbox.has_work.set()
        for name in tx.woken:
            runtime.in_background(runtime.jobs.wake(name))
        if tx.invalidated:
            ctx.request_state.propagated_at = await runtime.lease.apply_own_change()
    return result


async def command_transaction(
    database: Database, organization_id: str, work: Work[T], *, author: Author = OPERATOR
) -> T:
    """Run `work` for a command of the operator's, outside any server, and wait until every server has it."""
    result, tx = await _commit(database, organization_id, author, work, None)
    with contextlib.suppress(StoreError):
        await write_all(database[JOBS], [waking(name, now()) for name in tx.woken])
    if tx.invalidated:
        await asyncio.sleep(PROPAGATION_SECONDS)
    return result


async def in_steps(step: Callable[[], Awaitable[T | None]]) -> T:
    """Run one admin transaction after another until one returns a value, for work that is too much for one.

    The pause lets a transaction that waits in another process take the organization's lock.
    """
    while (result := await step()) is None:
        await asyncio.sleep(LONGEST_BACK_OFF_SECONDS)
    return result


async def _commit(
    database: Database, organization_id: str, author: Author, work: Work[T], lock_first: LockFirst | None
) -> tuple[T, AdminTransaction]:
    """Return the result of `work`, and the transaction that committed."""

    async def attempt(session: Session) -> tuple[T, AdminTransaction]:
        if lock_first:
            await lock_first(session)
        tx = await begin_admin_transaction(database, session, organization_id, author)
        result = await work(tx)
        await tx.finish()
        return result, tx

    return await in_transaction(database, attempt)


def author_of(ctx: Context, who: KeyRecord | MemberRecord) -> Author:
    actor: dict[str, str | None] = {"type": "session", "id": who.id, "name": who.name}
    if isinstance(who, KeyRecord):
        # What the operator calls its keys is not for tenants to read.
        actor |= {"type": "operator", "name": OPERATOR.actor["name"]} if who.is_operators else {"type": "key"}
    return Author(actor, ctx.request_state.credentials.address, ctx.request_id)


def changes_of(event: Document) -> Any:
    return orjson.loads(event.get("changes", "{}"))
