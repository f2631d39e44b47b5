"""The connection to MongoDB, and transactions on it."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

from motor.frameworks.asyncio import run_on_executor
from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorClientSession, AsyncIOMotorCollection
from pymongo.errors import DuplicateKeyError, PyMongoError
from pymongo.read_concern import ReadConcern
from pymongo.read_preferences import ReadPreference
from pymongo.write_concern import WriteConcern

from schemas.errors import ApiError
from server.settings import SetupError
from server.store.abandoned import AbandonedTransactions
from server.store.connect import mongo_faults
from server.store.connect.mongo_url import new_client, uses_tls
from server.tasks import detach

Document = dict[str, Any]
Collection = AsyncIOMotorCollection[Document]
Session = AsyncIOMotorClientSession
StoreError = PyMongoError
DuplicateError = DuplicateKeyError

T = TypeVar("T")

LONGEST_BACK_OFF_SECONDS = 0.05

_WIRE_VERSION_6_0 = 17
_TRANSACTION_SECONDS = 15


class Database:
    """The product's database, whose writes wait for a majority and whose reads go to the primary."""

    def __init__(self, client: AsyncIOMotorClient[Document]) -> None:
        self._client = client
        self._abandoned = AbandonedTransactions(client)
        self._collections: dict[str, Collection] = {}
        # An acknowledged change must outlive the primary, whatever the URL asks for. Its time-out holds.
        self._majority = WriteConcern("majority", wtimeout=client.write_concern.document.get("wtimeout"))
        self.handle = client.get_default_database(
            "tenantrpc", write_concern=self._majority, read_preference=ReadPreference.PRIMARY
        )

    def __getitem__(self, collection: str) -> Collection:
        # motor takes long to make one, and most calls ask for one.
        if collection not in self._collections:
            self._collections[collection] = self.handle[collection]
        return self._collections[collection]

    async def start_session(self) -> Session:
        return await self._client.start_session()

    def begin(self, session: Session) -> None:
        session.start_transaction(ReadConcern("snapshot"), self._majority, ReadPreference.PRIMARY)

    async def back_off(self, conflicts: int, started: float) -> None:
        """Wait before a transaction's next attempt, and now and then abort any that a dead server left."""
        await asyncio.sleep(random.uniform(0, min(LONGEST_BACK_OFF_SECONDS, 0.004 * conflicts)))
        if conflicts % 10 == 0:
            await self._abandoned.abort(time.monotonic() - started)

    async def make_way_for_indexes(self, collection: str) -> None:
        await self._abandoned.make_way(self.handle.name, collection)

    async def transaction(self, work: Callable[[Session], Awaitable[T]]) -> T:
        """Run `work` all or nothing. It runs again after a conflict, so it may touch only the database."""
        started = time.monotonic()
        deadline = started + _TRANSACTION_SECONDS
        given_up = False

        async def attempt(session: Session) -> T:
            self.begin(session)
            try:
                result = await work(session)
                if given_up:
                    raise ApiError("STORE_UNAVAILABLE")
                await commit_until(session, deadline)
            except Exception:
                if session.delegate.in_transaction:
                    await session.abort_transaction()
                raise
            return result

        # Not motor's with_transaction: that commits outside its own retry loop, and never backs off.
        async def run() -> T:
            async with await self.start_session() as session:
                attempts = 0
                while not given_up and time.monotonic() < deadline:
                    try:
                        return await attempt(session)
                    except PyMongoError as error:
                        if not is_conflict(error):
                            raise
                    attempts += 1
                    await self.back_off(attempts, started)
                raise ApiError("OVERLOADED")

        try:
            # Cut off half-way, a transaction would keep its locks.
            return await asyncio.shield(detach(run()))
        finally:
            given_up = True


def is_conflict(error: BaseException | None) -> bool:
    """Whether the transaction that failed with `error` wrote nothing, and may succeed if it runs again."""
    return isinstance(error, PyMongoError) and error.has_error_label("TransientTransactionError")


async def commit_until(session: Session, deadline: float) -> None:
    """Commit, and send the commit again while its outcome is unknown, which is safe."""
    while True:
        try:
            await session.commit_transaction()
            return
        except PyMongoError as error:
            if not may_commit_again(error, deadline):
                raise


def may_commit_again(error: PyMongoError, deadline: float) -> bool:
    return error.has_error_label("UnknownTransactionCommitResult") and time.monotonic() <= deadline


async def in_driver_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Run blocking queries in one of motor's threads."""
    loop = asyncio.get_running_loop()
    result: T = await run_on_executor(loop, work, *arguments)  # type: ignore[no-untyped-call]
    return result


@contextlib.asynccontextmanager
async def connect(url: str) -> AsyncIterator[Database]:
    """Connect, and check that this MongoDB can serve.

    No message repeats the URL or the driver's words: either may hold a password.
    """
    client = new_client(url)
    try:
        try:
            await _check_features(client)
            database = Database(client)
            await database["meta"].find_one()
        except PyMongoError as error:
            raise SetupError(mongo_faults.explain(error, uses_tls=uses_tls(url))) from None
        yield database
    finally:
        await asyncio.to_thread(client.close)


async def _check_features(client: AsyncIOMotorClient[Document]) -> None:
    hello = await client.admin.command("hello")
    if hello["maxWireVersion"] < _WIRE_VERSION_6_0:
        raise SetupError(mongo_faults.TOO_OLD)
    if hello.get("isreplicaset"):
        raise SetupError(mongo_faults.NOT_INITIATED)
    if not hello.get("setName") and hello.get("msg") != "isdbgrid":
        raise SetupError(mongo_faults.NOT_A_REPLICA_SET)
