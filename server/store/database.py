"""The connection to MongoDB, and transactions on it."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorClientSession, AsyncIOMotorCollection
from pymongo.errors import (
    ConfigurationError,
    ConnectionFailure,
    DuplicateKeyError,
    OperationFailure,
    PyMongoError,
)
from pymongo.read_concern import ReadConcern
from pymongo.read_preferences import ReadPreference
from pymongo.write_concern import WriteConcern

from schemas.errors import ApiError
from server.settings import SetupError
from server.tasks import detach

Document = dict[str, Any]
Collection = AsyncIOMotorCollection[Document]
Session = AsyncIOMotorClientSession
StoreError = PyMongoError
DuplicateError = DuplicateKeyError

T = TypeVar("T")

_WIRE_VERSION_6_0 = 17
_TRANSACTION_SECONDS = 15
_ABANDONED_AFTER_SECONDS = 1


class Database:
    """The product's database, whose writes wait for a majority and whose reads go to the primary."""

    def __init__(self, client: AsyncIOMotorClient[Document]) -> None:
        self._client = client
        # An acknowledged change must outlive the primary, whatever the URL asks for.
        self.handle = client.get_default_database(
            "tenantrpc", write_concern=WriteConcern("majority"), read_preference=ReadPreference.PRIMARY
        )

    def __getitem__(self, collection: str) -> Collection:
        return self.handle[collection]

    async def transaction(self, work: Callable[[Session], Awaitable[T]]) -> T:
        """Run `work` all or nothing. It runs again after a conflict, so it may touch only the database."""
        deadline = time.monotonic() + _TRANSACTION_SECONDS
        given_up = False

        async def attempt(session: Session) -> T:
            session.start_transaction(
                ReadConcern("snapshot"), WriteConcern("majority"), ReadPreference.PRIMARY
            )
            try:
                result = await work(session)
                if given_up:
                    raise ApiError("STORE_UNAVAILABLE")
            except Exception:
                await session.abort_transaction()
                raise
            await _commit(session, deadline)
            return result

        # Not motor's with_transaction: that commits outside its own retry loop, and never backs off.
        async def run() -> T:
            async with await self._client.start_session() as session:
                attempts = 0
                while not given_up and time.monotonic() < deadline:
                    try:
                        return await attempt(session)
                    except PyMongoError as error:
                        if not error.has_error_label("TransientTransactionError"):
                            raise
                    attempts += 1
                    await asyncio.sleep(random.uniform(0, min(0.05, 0.004 * attempts)))
                    if attempts % 10 == 0:
                        await self._abort_abandoned_transactions()
                raise ApiError("OVERLOADED")

        try:
            # Cut off half-way, a transaction would keep its locks.
            return await asyncio.shield(detach(run()))
        finally:
            given_up = True

    async def _abort_abandoned_transactions(self) -> None:
        """Abort tenantrpc's transactions that have stood idle.

        A server that was killed or paused mid-transaction would block writers for a minute.
        """
        idle = {
            "appName": "tenantrpc",
            "transaction.timeInactiveMicros": {"$gt": _ABANDONED_AFTER_SECONDS * 1_000_000},
            "active": False,
        }
        admin = self._client.admin
        with contextlib.suppress(OperationFailure):
            found = await admin.aggregate([{"$currentOp": {}}, {"$match": idle}]).to_list(None)
            if found:
                await admin.command("killSessions", [{"id": entry["lsid"]["id"]} for entry in found])


async def _commit(session: Session, deadline: float) -> None:
    """Commit, and send the commit again while its outcome is unknown, which is safe."""
    while True:
        try:
            await session.commit_transaction()
            return
        except PyMongoError as error:
            if not error.has_error_label("UnknownTransactionCommitResult") or time.monotonic() > deadline:
                raise


@contextlib.asynccontextmanager
async def connect(url: str) -> AsyncIterator[Database]:
    """Connect, and check that this MongoDB can serve.

    No message repeats the URL or the driver's words: either may hold a password.
    """
    try:
        client: AsyncIOMotorClient[Document] = AsyncIOMotorClient(
            url,
            appname="tenantrpc",
            tz_aware=True,
            serverSelectionTimeoutMS=3000,
            connectTimeoutMS=3000,
            socketTimeoutMS=30_000,
        )
    except (PyMongoError, ValueError):
        raise SetupError(
            "--mongo-url is not a usable MongoDB URL. Write it as mongodb://USER:PASSWORD@HOST:27017/NAME, "
            "with special characters in the password percent-encoded."
        ) from None
    try:
        await _check_features(client)
        yield Database(client)
    finally:
        await asyncio.to_thread(client.close)


async def _check_features(client: AsyncIOMotorClient[Document]) -> None:
    too_old = SetupError("This MongoDB is too old. Upgrade it to 6.0 or later.")
    try:
        hello = await client.admin.command("hello")
        if hello["maxWireVersion"] < _WIRE_VERSION_6_0:
            raise too_old
        if not hello.get("setName") and hello.get("msg") != "isdbgrid":
            raise SetupError(
                "This MongoDB is not a replica set, and tenantrpc needs transactions. Start mongod with "
                "--replSet rs0 and run rs.initiate() once; one member is enough."
            )
        await client.get_default_database("tenantrpc").meta.find_one()
    except ConnectionFailure:
        raise SetupError(
            "Cannot reach MongoDB. Check the host and port in --mongo-url, and that its replica set has "
            "a primary; or leave the flag out to use the embedded database."
        ) from None
    except OperationFailure:
        raise SetupError(
            "MongoDB refused the sign-in. Check the user, password and authSource in --mongo-url; "
            "the user needs the readWrite role."
        ) from None
    except ConfigurationError:
        raise too_old from None
