"""A change to an organization: one transaction with its audit events and its entry in the change log."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import orjson
from pydantic.alias_generators import to_camel

from schemas.errors import not_found
from server.audit import AUDIT, audit_event
from server.auth.records import KEYS, MEMBERS, ORGANIZATIONS, KeyRecord, MemberRecord, OrganizationRecord
from server.json_text import dumps
from server.rpc.context import Context
from server.store import change_log
from server.store.database import Database, Document, Session
from server.store.tenant import TenantCollection

T = TypeVar("T")
LockFirst = Callable[[Session], Awaitable[object]]


class Author(NamedTuple):
    """Who made a change, and from where."""

    actor: dict[str, str | None]
    ip: str | None = None
    request_id: str | None = None


OPERATOR = Author({"type": "operator", "id": None, "name": "Operator"})


@dataclass
class Change:
    """One transaction on one organization, with the audit events and cache invalidations that it owes.

    Work reads and writes through `keys`, `members` and `collection`, describes itself with `record`, and
    adds to `invalidated`. `finish` writes both lists, so they commit with the change or not at all.
    """

    database: Database
    session: Session
    organization: OrganizationRecord
    author: Author
    events: list[Document] = field(default_factory=list)
    invalidated: list[str] = field(default_factory=list)
    """What caches must forget: the ids of organizations and members, and the lookups of keys."""

    @property
    def keys(self) -> TenantCollection:
        return self.collection(KEYS)

    @property
    def members(self) -> TenantCollection:
        return self.collection(MEMBERS)

    def collection(self, name: str) -> TenantCollection:
        tenant = {"organization_id": self.organization.id}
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
        target: KeyRecord | MemberRecord | OrganizationRecord,
        before: Mapping[str, Any] | None = None,
        after: Mapping[str, Any] | None = None,
    ) -> None:
        """Add an audit event with the fields that differ. Pass public fields only."""
        before, after = before or {}, after or {}
        changes = {
            to_camel(name) if "_" in name else name: {"before": before.get(name), "after": after.get(name)}
            for name in {**before, **after}
            if before.get(name) != after.get(name)
        }
        self.events.append(
            audit_event(
                action,
                **self.author._asdict(),
                target_id=target.id,
                target_name=target.name,
                environment=target.environment if isinstance(target, KeyRecord) else "live",
                # As text, because metadata may have names that MongoDB would read as operators.
                changes=dumps(changes).decode(),
            )
        )

    async def write_events(self) -> None:
        if self.events:
            await self.collection(AUDIT).insert(*self.events)
            self.events.clear()

    async def finish(self) -> None:
        await self.write_events()
        if self.invalidated:
            await change_log.append(self.database, self.invalidated, self.session)


async def begin_change(database: Database, session: Session, organization_id: str, author: Author) -> Change:
    """Lock the organization by writing its document, and return the Change.

    Its changes then run one at a time across all processes, so a cap can be checked by counting.
    """
    found = await database[ORGANIZATIONS].find_one_and_update(
        {"_id": organization_id}, {"$inc": {"revision": 1}}, session=session
    )
    if found is None:
        raise not_found("organization")
    return Change(database, session, OrganizationRecord.from_document(found), author)


async def make_change(
    ctx: Context, work: Callable[[Change], Awaitable[T]], lock_first: LockFirst | None = None
) -> T:
    """Run `work` for the caller. It may run more than once, and should read `ctx.caller` afresh each time.

    `lock_first` writes a busy row as the transaction's first step. Any later, another process would nearly
    always have written it since the transaction began.
    """

    async def as_caller(change: Change) -> T:
        # The change before this one may have revoked or narrowed the caller, on another process and so
        # lately that the cache has not heard. The caller could then undo it.
        await ctx.runtime.lease.catch_up()
        await ctx.recheck_caller()
        who = ctx.caller.key or ctx.caller.owner
        assert who is not None
        change.author = author_of(ctx, who)
        return await work(change)

    # Each caller has one place in its organization's queue, so none can hold up its own revocation.
    async with ctx.runtime.lock(f"caller/{ctx.key_id or ctx.owner_id}"):
        return await make_change_in(ctx, ctx.organization_id, as_caller, lock_first)


async def make_change_in(
    ctx: Context,
    organization_id: str,
    work: Callable[[Change], Awaitable[T]],
    lock_first: LockFirst | None = None,
) -> T:
    """Run `work` on an organization that is not the caller's, as a sign-in does.

    `work` checks the right to be there. The change is the operator's until `work` names its author.
    """
    runtime = ctx.runtime
    author = OPERATOR._replace(ip=ctx.request_state.credentials.address, request_id=ctx.request_id)

    async def attempt(session: Session) -> tuple[T, bool]:
        if lock_first:
            await lock_first(session)
        change = await begin_change(runtime.database, session, organization_id, author)
        result = await work(change)
        await change.finish()
        return result, bool(change.invalidated)

    lock = runtime.lock(organization_id)
    async with lock:
        result, invalidates_caches = await runtime.database.transaction(attempt)
        if invalidates_caches:
            ctx.request_state.propagated_at = await runtime.lease.apply_own_change()
    return result


def author_of(ctx: Context, who: KeyRecord | MemberRecord) -> Author:
    actor: dict[str, str | None] = {
        "type": "key" if isinstance(who, KeyRecord) else "session",
        "id": who.id,
        "name": who.name,
    }
    return Author(actor, ctx.request_state.credentials.address, ctx.request_id)


def changes_of(event: Document) -> Any:
    return orjson.loads(event.get("changes", "{}"))
