"""Listing and building indexes. These functions block, so run them with `in_thread`."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import pymongo
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.errors import NetworkTimeout, OperationFailure

from server.store.database import Document

BlockingCollection = Collection[Document]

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
            # Gives up if MongoDB is unavailable, or if it is a majority that the reply waits for.
            stored = stored_indexes(collection)
            if all(name in stored and stored[name].is_ready for name in names):
                return
