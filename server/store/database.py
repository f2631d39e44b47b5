"""The connection to MongoDB."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

from motor.frameworks.asyncio import run_on_executor
from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorClientSession, AsyncIOMotorCollection
from pymongo.errors import ConnectionFailure, DuplicateKeyError, ExecutionTimeout, PyMongoError
from pymongo.read_concern import ReadConcern
from pymongo.read_preferences import ReadPreference
from pymongo.write_concern import WriteConcern

from server.settings import SetupError
from server.store.abandoned import AbandonedTransactions
from server.store.connect import mongo_faults
from server.store.connect.mongo_url import new_client

Document = dict[str, Any]
Collection = AsyncIOMotorCollection[Document]
Session = AsyncIOMotorClientSession
StoreError = PyMongoError
DuplicateError = DuplicateKeyError
UnreachableError = ConnectionFailure
TimeLimitError = ExecutionTimeout

T = TypeVar("T")

_WIRE_VERSION_6_0 = 17


class Database:
    """The product's database, whose writes wait for a majority and whose reads go to the primary."""

    def __init__(self, client: AsyncIOMotorClient[Document]) -> None:
        self._client = client
        self.abandoned = AbandonedTransactions(client)
        self._collections: dict[str, Collection] = {}
        # An acknowledged write must outlive the primary, whatever the URL asks for. The URL's time-out holds.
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
            raise SetupError(mongo_faults.explain(error)) from None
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
