"""An app's storage: what a process keeps for it, and each call's access to that."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

from schemas.errors import RefusedValue
from schemas.validation import has_lone_surrogate
from server.fairness.slots import TenantSlots, queue_timeout, slots_of
from server.records.change_feed import ChangeFeed
from server.records.declarations import APP_RECORDS, Collection
from server.records.declared_indexes import DeclaredIndexes
from server.store.conflicts import LONGEST_BACK_OFF_SECONDS
from server.store.database import Database, Document
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.store.transactions import Guard, Transaction, run_transaction, transaction_block
from server.tasks import KeyedLocks

T = TypeVar("T")

APP_NUMBERS = "own_numbers"
APP_LOCKS = "own_locks"
declare_index(APP_NUMBERS, "organization_id", "_id")
declare_index(APP_LOCKS, "organization_id", "_id")

_ATOMIC_SECONDS = 30
_RETRY_SECONDS = 30
_GAP_SECONDS = 1.2 * LONGEST_BACK_OFF_SECONDS
_LONGEST_NUMBER_NAME = 200


@dataclass(frozen=True)
class JobFence:
    """A job's document, which each of its transactions writes. So they run one at a time."""

    touch: Callable[[Transaction], Awaitable[None]]
    """Writes it, or raises if this process has lost the job."""
    while_held: TenantCollection
    """Has the document for as long as this process has the job."""
    job_id: str
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass(frozen=True)
class Fence:
    """What keeps a context with no key from writing once it may not."""

    check: Callable[[], Awaitable[None]]
    """Raises if it may no longer write."""
    job: JobFence | None = None

    async def guard(self, transaction: Transaction) -> None:
        await self.check()
        if self.job:
            await self.job.touch(transaction)


class Cap(Protocol):
    """The bound on what a tenant stores."""

    async def require_room(self, grows: Callable[[], bool] = ...) -> None:
        """Refuse a write that `grows` a tenant at its cap. Below the cap, `grows` is not called."""

    def note_write(self) -> None:
        """Have the tenant measured again."""


# A task that a handler starts inherits this, and so stays in the attempt that started it.
_running: ContextVar[Mapping["AppStore", Transaction]] = ContextVar("atomic", default=MappingProxyType({}))


@dataclass
class AppStorage:
    """What the calls of one process share."""

    database: Database
    guard: Guard
    collections: Mapping[str, Collection[Any]]
    indexes: DeclaredIndexes
    feed: ChangeFeed
    queues: KeyedLocks = field(default_factory=KeyedLocks)


@contextlib.asynccontextmanager
async def open_app_storage(
    database: Database, collections: Mapping[str, Collection[Any]], guard: Guard, *, maintain_indexes: bool
) -> AsyncIterator[AppStorage]:
    """A server that runs no app must not `maintain_indexes`, or it would drop those of the app that does."""
    indexes, feed = DeclaredIndexes(database, collections.values()), ChangeFeed(database)
    async with (
        indexes.maintained() if maintain_indexes else contextlib.nullcontext(),
        contextlib.aclosing(feed),
    ):
        yield AppStorage(database, guard, collections, indexes, feed)


class AppStore:
    """The storage of one call or job: bound to its tenant, and inside its transaction if it has one."""

    def __init__(
        self,
        storage: AppStorage,
        organization_id: str,
        environment: str,
        fence: Fence | None = None,
        cap: Cap | None = None,
    ) -> None:
        self.storage = storage
        self.fence = fence
        self._cap = cap
        self.waits = 0
        """How many waits on the store are under way."""
        self.tenant = {"organization_id": organization_id, "environment": environment}
        self._prefix = f"{organization_id}/{environment}/"

    @cached_property
    def slots(self) -> TenantSlots:
        return slots_of(self.tenant["organization_id"])

    @property
    def transaction(self) -> Transaction | None:
        """The transaction of the atomic mutation or the block that the current task runs inside, if any."""
        return _running.get().get(self)

    def require_declared(self, collection: Collection[Any]) -> None:
        known = self.storage.collections.get(collection.name)
        if collection.declared_indexes and not (known and known.agrees_with(collection)):
            raise ValueError(
                f"The collection {collection.name!r} was not found when the server started, so its rules do "
                "not hold. Declare it at the top level of a file, and import it in the --procedures file."
            )

    def records(self, name: str, transaction: Transaction | None = None) -> TenantCollection:
        return self.collection(APP_RECORDS, transaction, collection=name)

    def collection(
        self, name: str, transaction: Transaction | None = None, **fields: str
    ) -> TenantCollection:
        """Return a MongoDB collection that is bound to the tenant, and to `fields`."""
        tenant = self.tenant | fields
        if transaction := transaction or self.transaction:
            return transaction.collection(name, tenant)
        return TenantCollection(self.storage.database[name], tenant, gate=self._ask)

    async def require_room(self, grows: Callable[[], bool] = lambda: True) -> None:
        if self._cap:
            await self._cap.require_room(grows)

    def note_write(self, transaction: Transaction | None) -> None:
        """Have the tenant measured again, once `transaction` has committed."""
        if self._cap and transaction:
            transaction.after_commit.append(self._cap.note_write)
        elif self._cap:
            self._cap.note_write()

    async def next_number(self, name: str) -> int:
        if not (isinstance(name, str) and 0 < len(name) <= _LONGEST_NUMBER_NAME) or has_lone_surrogate(name):
            fault = RefusedValue if isinstance(name, str) else ValueError
            raise fault(f"ctx.next_number takes a name of 1 to {_LONGEST_NUMBER_NAME} characters.")

        async def count(transaction: Transaction) -> int:
            numbers, where = transaction.collection(APP_NUMBERS, self.tenant), {"_id": self._prefix + name}
            return int((await numbers.upsert(where, {"$inc": {"last": 1}, "$set": {"name": name}}))["last"])

        return await self.write(count, queue=f"number/{name}")

    async def lock(self, transaction: Transaction, name: str) -> None:
        """Conflict with every other transaction that takes this lock, in any process, until this one ends."""
        locks = transaction.collection(APP_LOCKS, self.tenant)
        await locks.upsert({"_id": self._prefix + name}, {"$inc": {"revision": 1}})

    async def write(self, work: Callable[[Transaction], Awaitable[T]], *, queue: str | None) -> T:
        """Make one write, in the call's transaction or else in a short one of its own.

        A plain write would wait for a slow transaction inside MongoDB, and keep a thread from other tenants
        meanwhile. Writes that are bound to conflict name one `queue`.
        """
        if transaction := self.transaction:
            async with transaction.writing:
                return await work(transaction)

        async def fenced(transaction: Transaction) -> T:
            if self.fence:
                await self.fence.guard(transaction)
            return await work(transaction)

        database, guard = self.storage.database, self.guard
        async with self._job_locks(), self._in_queue(queue) if queue else contextlib.nullcontext():
            return await run_transaction(
                database, fenced, seconds=_RETRY_SECONDS, guard=guard, slot=self._query_slot
            )

    async def try_fenced_insert(self, name: str, document: Document) -> bool:
        """Insert a job's record in a batch with other jobs'. If it returns False, use `write`."""
        if self.transaction or not (self.fence and (job := self.fence.job)):
            return False
        async with self._job_locks():
            await self.fence.check()
            await self.require_room()
            is_stored = await self.records(name).try_insert_under(job.while_held, job.job_id, document)
        self.note_write(None)
        return is_stored

    async def atomically(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` in a transaction, while no other atomic mutation of the tenant runs in any process.

        Side by side, two could each check a rule on their own snapshot, and break it together.
        """

        async def attempt(transaction: Transaction) -> T:
            await self._lock_tenant(transaction)
            async with self._inside(transaction):
                return await work()

        database, guard = self.storage.database, self.guard
        async with self._in_queue("atomic"):
            return await run_transaction(database, attempt, seconds=_RETRY_SECONDS, guard=guard)

    @contextlib.asynccontextmanager
    async def block(self) -> AsyncIterator[None]:
        """Do `atomically` for a `with` block. Inside a transaction, the block is a part of that one."""
        if outer := self.transaction:
            try:
                yield
            except BaseException:
                # MongoDB has no savepoints, so the block's writes can be undone only with all the rest.
                fault = RuntimeError("A block inside this transaction failed, so none of it can be stored.")
                outer.failure = outer.failure or fault
                raise
            return
        database, guard = self.storage.database, self.guard
        async with (
            self._job_locks(queue="steps"),
            self._in_queue("atomic"),
            transaction_block(
                database, self._lock_tenant, seconds=_RETRY_SECONDS, guard=guard
            ) as transaction,
        ):
            async with self._inside(transaction):
                yield
            # Last, so that nobody who would cancel the job has to wait for the block.
            if self.fence:
                await self.fence.guard(transaction)

    @contextlib.asynccontextmanager
    async def _job_locks(self, queue: str | None = None) -> AsyncIterator[None]:
        """In a job, wait for its other transactions, and then for the tenant's other jobs in `queue`.

        Jobs wait here with no time limit but their own. So a call waits for one step, not for all of them.
        """
        if not (job := self.fence and self.fence.job):
            yield
            return
        if any(store.fence and store.fence.job is job for store in _running.get()):
            raise RuntimeError(
                "Inside one tenant's transaction, a job cannot write to another. Do that after it."
            )
        async with job.lock, self.storage.queues[self._prefix + queue] if queue else contextlib.nullcontext():
            yield

    async def _lock_tenant(self, transaction: Transaction) -> None:
        await self.lock(transaction, "atomic")

    @contextlib.asynccontextmanager
    async def _inside(self, transaction: Transaction) -> AsyncIterator[None]:
        """Have the app's code use `transaction`, for a limited time."""
        token = _running.set({**_running.get(), self: transaction})
        try:
            async with transaction.kept_alive(), asyncio.timeout(_ATOMIC_SECONDS) as limit:
                yield
        except TimeoutError:
            if limit.expired():
                fault = f"An atomic mutation or a transaction was cancelled after {_ATOMIC_SECONDS} s."
                raise RuntimeError(fault) from None
            raise
        finally:
            _running.reset(token)

    @contextlib.asynccontextmanager
    async def _query_slot(self) -> AsyncIterator[None]:
        await self.guard(self.slots.queries.acquire())
        try:
            yield
        finally:
            self.slots.queries.release()

    @contextlib.asynccontextmanager
    async def _in_queue(self, name: str) -> AsyncIterator[None]:
        """Wait here for this process's other writers, which is fairer and cheaper than to conflict."""
        lock = self.storage.queues[self._prefix + name]
        async with queue_timeout("writes"):
            await self.guard(lock.acquire())
        started = monotonic()
        try:
            yield
        finally:
            if monotonic() - started < 2 * _GAP_SECONDS:
                lock.release()
            else:
                # Another process retries only now and then, and would seldom find the lock free.
                asyncio.get_running_loop().call_later(_GAP_SECONDS, lock.release)

    def _ask(self, query: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        return self.guard(query())

    async def guard(self, work: Awaitable[T]) -> T:
        self.waits += 1
        try:
            return await self.storage.guard(work)
        finally:
            self.waits -= 1
