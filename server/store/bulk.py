"""Many writes in one round trip."""

from collections.abc import Mapping, Sequence

from pymongo import ReplaceOne, UpdateOne
from pymongo.errors import BulkWriteError, OperationFailure

from server.store.database import Collection, Document

Update = UpdateOne

_DUPLICATE_KEY = 11000
_TIME_LIMIT = 50


async def write_all(collection: Collection, writes: Sequence[Update | ReplaceOne[Document]]) -> list[int]:
    """Make the writes in any order, and return the positions of those that clashed with a unique index."""
    if not writes:
        return []
    try:
        await collection.bulk_write(writes, ordered=False)
    except BulkWriteError as error:
        faults = error.details["writeErrors"]
        if error.details["writeConcernErrors"] or any(fault["code"] != _DUPLICATE_KEY for fault in faults):
            raise
        return [fault["index"] for fault in faults]
    return []


async def write_once(collection: Collection, writes: Sequence[Update]) -> list[int]:
    """Run upserts whose filters exclude a document that has had them, and return the positions of repeats.

    A first clash may be a race to create the document, so it is tried again. A second one means a repeat.
    """
    clashed = await write_all(collection, writes)
    again = await write_all(collection, [writes[index] for index in clashed])
    return [clashed[index] for index in again]


async def update_within(
    collection: Collection, where: Document, update: list[Document], milliseconds: int
) -> bool:
    """Do `update_many`, whose method in the driver takes no time limit.

    Return False if it ran out of time, as when it waits for a transaction. Some documents may have changed.
    """
    updates = [{"q": where, "u": update, "multi": True}]
    concern = collection.write_concern.document
    try:
        reply = await collection.database.command(
            "update", collection.name, updates=updates, maxTimeMS=milliseconds, writeConcern=concern
        )
        if fault := reply.get("writeConcernError") or next(iter(reply.get("writeErrors", ())), None):
            raise OperationFailure(fault["errmsg"], fault["code"], fault)
    except OperationFailure as error:
        if error.code != _TIME_LIMIT:
            raise
        return False
    return True


def safe_increments(sums: Mapping[str, int]) -> dict[str, float]:
    """Return `sums` for `$inc`, with the large ones as doubles, which only lose precision.

    A stored sum past 64 bits would fail its batch for ever, and so hold up every tenant's.
    """
    return {name: n if n < 2**32 else float(n) for name, n in sums.items()}
