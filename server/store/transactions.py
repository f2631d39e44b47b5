"""Transactions around an app's code, which may be slow, concurrent, or catch what it should not.

`Database.transaction` suits work that only queries, and can be cut off or shielded as a whole. Here the
work stays in its caller's task, and only each wait on the store is cut off in an outage.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from time import monotonic
from typing import Any, Protocol, TypeVar

from schemas.errors import ApiError
from server.store.database import Database, Session, commit_until, is_conflict
from server.store.indexes.registry import declare_index
from server.store.tenant import Filter, TenantCollection
from server.tasks import detach, repeating

T = TypeVar("T")

APP_LOCKS = "own_locks"
declare_index(APP_LOCKS, "organization_id", "_id")

_RETRY_SECONDS = 30
_COMMIT_SECONDS = 15
_ABORT_SECONDS = 0.25
# Well under the second after which another server takes a transaction for abandoned.
_KEEP_ALIVE_SECONDS = 0.25


class Guard(Protocol):
    """Awaits work on the store, and gives up with 503 if the store turns out to be away."""

    def __call__(self, work: Awaitable[T], /) -> Awaitable[T]: ...


class Transaction:
    """One attempt. It takes one query at a time, as a session must, and none after one has failed."""

    def __init__(self, database: Database, session: Session, guard: Guard) -> None:
        self.failure: Exception | None = None
        self.writing = asyncio.Lock()
        """Held for a write and the reads that it depends on."""
        self._database = database
        self._session = session
        self._guard = guard
        self._turn = asyncio.Lock()
        self._has_ended = False
        database.begin(session)

    def collection(self, name: str, tenant: Filter) -> TenantCollection:
        return TenantCollection(self._database[name], tenant, session=self._session, gate=self._ask)

    async def lock(self, tenant: Filter, name: str) -> None:
        """Conflict with every other transaction that takes this lock, in any process, until this one ends."""
        await self.collection(APP_LOCKS, tenant).upsert({"_id": name}, {"$inc": {"revision": 1}})

    def kept_alive(self) -> AbstractAsyncContextManager[None]:
        """Show other servers that this one is alive, while the work waits for something else."""

        async def stir() -> None:
            with contextlib.suppress(Exception):
                await self._ask(
                    lambda: self._database[APP_LOCKS].find_one({"_id": ""}, session=self._session)
                )

        return repeating(stir, _KEEP_ALIVE_SECONDS, "keep a transaction alive", finish=False)

    async def commit(self) -> None:
        def last_query() -> Awaitable[None]:
            self._has_ended = True
            return commit_until(self._session, monotonic() + _COMMIT_SECONDS)

        await self._ask(last_query)

    async def close(self) -> None:
        """Abort what was not committed. That goes on in the background if the store is slow."""
        self._has_ended = True

        async def end() -> None:
            async with self._turn:
                await self._session.end_session()

        await asyncio.wait([detach(end())], timeout=_ABORT_SECONDS)

    async def _ask(self, query: Callable[[], Awaitable[T]]) -> T:
        try:
            return await self._guard(self._in_turn(query))
        except ApiError as outage:
            self.failure = self.failure or outage
            raise

    async def _in_turn(self, query: Callable[[], Awaitable[T]]) -> T:
        async def run() -> T:
            try:
                if self.failure:
                    raise self.failure
                if self._has_ended:
                    raise RuntimeError("The atomic mutation has ended. Await all of its work inside it.")
                try:
                    return await query()
                except Exception as error:
                    self.failure = error
                    raise
            finally:
                self._turn.release()

        await self._turn.acquire()
        # A thread has the session until the query ends, whether or not anyone still waits for it.
        return await asyncio.shield(detach(run()))


async def run_transaction(
    database: Database,
    guard: Guard,
    work: Callable[[Transaction], Awaitable[T]],
    place: Callable[[], AbstractAsyncContextManager[Any]] = contextlib.nullcontext,
) -> T:
    """Run `work` all or nothing, and again after a conflict. Each attempt holds a `place`."""
    started, conflicts = monotonic(), 0
    while True:
        async with place():
            transaction = Transaction(database, await guard(database.start_session()), guard)
            try:
                result = await work(transaction)
                await transaction.commit()
                return result
            except Exception:
                # Whatever the work made of it, the store's own verdict decides.
                if not is_conflict(transaction.failure):
                    raise
            finally:
                await transaction.close()
        if monotonic() - started > _RETRY_SECONDS:
            raise ApiError("OVERLOADED", "Other calls keep changing the same records. Try again shortly.")
        conflicts += 1
        await guard(database.back_off(conflicts, started))


@contextlib.asynccontextmanager
async def holding(lock: asyncio.Lock | asyncio.Semaphore, guard: Guard) -> AsyncIterator[None]:
    """Hold a place in a queue for the store. The wait for it is cut off in an outage."""
    await guard(lock.acquire())
    try:
        yield
    finally:
        lock.release()
