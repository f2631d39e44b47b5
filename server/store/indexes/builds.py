"""Building indexes without being held up by them. All but `in_thread` block, and run through it."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pymongo
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.errors import NetworkTimeout, OperationFailure

from server.store.database import Document

BlockingCollection = Collection[Document]

PATIENCE_SECONDS = 1.5
"""How long a start or a command waits for work on indexes that it can do without."""

_NO_SUCH_COLLECTION = 26


class StoredIndex(NamedTuple):
    spec: Document
    is_ready: bool


def stored_indexes(collection: BlockingCollection) -> dict[str, StoredIndex]:
    """Return the indexes by name. The driver's own list does not tell those that are still being built."""
    try:
        reply = collection.database.command("listIndexes", collection.name, includeBuildUUIDs=True)
    except OperationFailure as error:
        if error.code != _NO_SUCH_COLLECTION:
            raise
        return {}
    found = (
        StoredIndex(row.get("spec", row), "buildUUID" not in row) for row in reply["cursor"]["firstBatch"]
    )
    return {index.spec["name"]: index for index in found}


def build(collection: BlockingCollection, models: Sequence[IndexModel]) -> None:
    """Build indexes, or join their build, and return when they are ready.

    A majority of the members is enough: by default MongoDB waits for all, even one that is down.
    """
    stored = stored_indexes(collection)
    names = [model.document["name"] for model in models]
    if under_way := [name for name in names if name in stored and not stored[name].is_ready]:
        # Whoever began this build may have asked for all. It may also have just ended.
        with contextlib.suppress(OperationFailure):
            collection.database.command(
                "setIndexCommitQuorum", collection.name, indexNames=under_way, commitQuorum="majority"
            )
    # MongoDB would abort the build at the URL's timeoutMS. It goes on past a socket's time-out.
    with pymongo.timeout(0):
        while True:
            with contextlib.suppress(NetworkTimeout):
                collection.create_indexes(list(models), commitQuorum="majority")
                return
            # Gives up if MongoDB is away, or if it is a majority that the reply waits for.
            stored = stored_indexes(collection)
            if all(name in stored and stored[name].is_ready for name in names):
                return


def in_thread(work: Callable[..., None], *arguments: Any) -> asyncio.Future[None]:
    """Run `work` in a thread that does not hold up the process's exit, as one of the driver's would.

    Cancelling only stops the wait. The thread ends at its next command once the client is closed.
    """
    outcome: concurrent.futures.Future[None] = concurrent.futures.Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work(*arguments)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, name="indexes", daemon=True).start()
    return asyncio.wrap_future(outcome)


async def wait_briefly(*work: asyncio.Future[None]) -> None:
    """Give `work` a moment. What is unfinished by then, or fails, is left to the serving processes."""
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*work, return_exceptions=True), PATIENCE_SECONDS)
