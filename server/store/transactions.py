"""Running work in a MongoDB transaction: all or nothing, and again after a conflict.

The work may be an app's code, which can be slow, concurrent, or catch what it should not. So it stays in its
caller's task, while each query runs to its end in another. The first query that fails decides the outcome.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, TypeVar

from schemas.errors import ApiError
from server.store.conflicts import commit, is_conflict, retry_conflicts
from server.store.database import Database, Session, StoreError, in_driver_thread
from server.store.tenant import Filter, TenantCollection
from server.tasks import detach, repeating

T = TypeVar("T")

_RETRY_SECONDS = 15
_ABORT_SECONDS = 0.25
# Well under the second after which another server takes a transaction for abandoned.
_KEEP_ALIVE_SECONDS = 0.25


class Guard(Protocol):
    """Awaits work on the store, and gives up with 503 if the store turns out to be unavailable."""

    def __call__(self, work: Awaitable[T], /) -> Awaitable[T]: ...


def _unguarded(work: Awaitable[T]) -> Awaitable[T]:
    return work


class Conflict(ApiError):
    """A transaction lost to other writers and stored nothing. Its work may succeed if it runs again."""

    def __init__(self) -> None:
        super().__init__("OVERLOADED", "Other calls keep changing the same records. Try again shortly.")


class Transaction:
    """One attempt. It takes one query at a time, as a session must, and none after one has failed."""

    def __init__(self, database: Database, session: Session, guard: Guard) -> None:
        self.failure: Exception | None = None
        self.writing = asyncio.Lock()
        """Held for a write and the reads that it depends on."""
        self.after_commit: list[Callable[[], object]] = []
        """These are called once it has committed, even if its caller has been cancelled meanwhile."""
        self._after_close: list[Callable[[], object]] = []
        self._database = database
        self.session = session
        self._guard = guard
        self._busy = asyncio.Lock()
        self._has_ended = False
        database.begin(session)

    def collection(self, name: str, tenant: Filter) -> TenantCollection:
        return TenantCollection(self._database[name], tenant, session=self.session, gate=self.ask)

    def kept_alive(self) -> AbstractAsyncContextManager[None]:
        """Show other servers that this one is alive, while the work waits for something else."""

        async def ping() -> None:
            with contextlib.suppress(Exception):
                await self.ask(lambda: self._database["meta"].find_one({"_id": ""}, session=self.session))

        return repeating(ping, _KEEP_ALIVE_SECONDS, "keep a transaction alive", finish=False)

    def on_close(self, callback: Callable[[], object]) -> None:
        """Call `callback` once the transaction has ended, whether or not it commits."""
        if self._has_ended:
            callback()
        else:
            self._after_close.append(callback)

    async def commit(self) -> None:
        async def last_query() -> None:
            self._has_ended = True
            await in_driver_thread(commit, self.session.delegate)
            for callback in self.after_commit:
                callback()

        await self.ask(last_query)

    async def close(self) -> None:
        """Abort what was not committed. That goes on in the background if the store is slow."""
        self._has_ended = True
        for callback in self._after_close:
            callback()

        async def end() -> None:
            async with self._busy:
                await self.session.end_session()

        await asyncio.wait([detach(end())], timeout=_ABORT_SECONDS)

    async def ask(self, query: Callable[[], Awaitable[T]]) -> T:
        """Run a query on the session, once the one before has ended."""
        try:
            return await self._guard(self._run_query(query))
        except ApiError as outage:
            self.failure = self.failure or outage
            raise

    async def _run_query(self, query: Callable[[], Awaitable[T]]) -> T:
        async def run() -> T:
            try:
                if self.failure:
                    raise self.failure
                if self._has_ended:
                    raise RuntimeError(
                        "The atomic mutation or transaction has ended. Await all of its work inside it."
                    )
                try:
                    return await query()
                except Exception as error:
                    self.failure = error
                    raise
            finally:
                self._busy.release()

        await self._busy.acquire()
        # A thread has the session until the query ends, whether or not anyone still waits for it.
        return await asyncio.shield(detach(run()))


async def run_transaction(
    database: Database,
    work: Callable[[Transaction], Awaitable[T]],
    *,
    seconds: float,
    guard: Guard = _unguarded,
    slot: Callable[[], AbstractAsyncContextManager[Any]] = contextlib.nullcontext,
) -> T:
    """Run `work` all or nothing, and again after a conflict, for up to `seconds`.

    Each attempt holds a `slot`. One that keeps conflicting aborts the transactions of dead servers.
    """

    async def attempt() -> T:
        async with slot(), _attempt(database, guard) as transaction:
            return await work(transaction)

    with _reporting_conflicts():
        return await _retrying(database, attempt, seconds, guard)


@contextlib.asynccontextmanager
async def transaction_block(
    database: Database, prepare: Callable[[Transaction], Awaitable[None]], *, seconds: float, guard: Guard
) -> AsyncIterator[Transaction]:
    """Run a `with` block all or nothing. A block cannot be run again, so a conflict in it raises Conflict.

    `prepare` comes first, and is retried. It takes the locks that make such a conflict rare.
    """

    async def begin() -> tuple[Transaction, contextlib.AsyncExitStack]:
        async with contextlib.AsyncExitStack() as stack:
            await prepare(transaction := await stack.enter_async_context(_attempt(database, guard)))
            return transaction, stack.pop_all()

    with _reporting_conflicts():
        transaction, ending = await _retrying(database, begin, seconds, guard)
        async with ending:
            yield transaction


@contextlib.asynccontextmanager
async def _attempt(database: Database, guard: Guard) -> AsyncIterator[Transaction]:
    transaction = Transaction(database, await guard(database.start_session()), guard)
    try:
        yield transaction
        await transaction.commit()
    except Exception:
        # The work may have caught the conflict, and raised something else.
        if transaction.failure and is_conflict(transaction.failure):
            raise transaction.failure from None
        raise
    finally:
        await transaction.close()


def _retrying(
    database: Database, attempt: Callable[[], Awaitable[T]], seconds: float, guard: Guard
) -> Awaitable[T]:
    return retry_conflicts(attempt, seconds, lambda waited: guard(database.abandoned.abort(waited)))


@contextlib.contextmanager
def _reporting_conflicts() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if not is_conflict(error):
            raise
        raise Conflict from None


async def in_transaction(database: Database, work: Callable[[Session], Awaitable[T]]) -> T:
    """Run the server's own work in a transaction. It may run again, so it may touch only the database.

    It counts as one query. If the caller is cancelled, it runs to its end and is then aborted.
    """
    return await run_transaction(
        database, lambda tx: tx.ask(lambda: work(tx.session)), seconds=_RETRY_SECONDS
    )
