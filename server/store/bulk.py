"""Many writes in one round trip."""

from collections.abc import Sequence

from pymongo import UpdateOne
from pymongo.errors import BulkWriteError

from server.store.database import Collection

_DUPLICATE_KEY = 11000


async def write_all(collection: Collection, writes: Sequence[UpdateOne]) -> list[int]:
    """Returns the positions of the writes that clashed with a unique index. The rest are done."""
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
