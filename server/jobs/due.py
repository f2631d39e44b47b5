"""The work of a recurring job whose pieces are documents with a due time."""

import logging
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from server.store.database import Collection, Document
from server.store.ids import now

log = logging.getLogger(__name__)

_AFTER_A_FAILURE = timedelta(seconds=10)


async def work_through(
    collection: Collection, where: Document, field: str, work: Callable[[Document], Awaitable[None]]
) -> datetime | None:
    """Do `work` on the documents whose time in `field` has come or is missing, and return the next time.

    `work` moves that time on, or deletes the document. One that fails is put off, and holds up no other.
    """
    while found := await collection.find_one(where, sort=[(field, 1)]):
        due_at: datetime | None = found.get(field)
        if due_at and due_at > now():
            return due_at
        try:
            await work(found)
        except Exception:
            log.warning("background work on %s in %s failed", found["_id"], collection.name, exc_info=True)
            await collection.update_one({"_id": found["_id"]}, {"$set": {field: now() + _AFTER_A_FAILURE}})
    return None
