"""Batched writes. Each write is acknowledged by a majority, and has an outcome of its own."""

from dataclasses import dataclass

import bson
from bson.raw_bson import RawBSONDocument
from pymongo.client_session import ClientSession
from pymongo.read_concern import ReadConcern

from server.store.batching.common import OVERLAP_SECONDS, Wanted, within
from server.store.bulk import Update, write_all
from server.store.conflicts import commit, is_conflict, retry_conflicts
from server.store.database import (
    Collection,
    Document,
    StoreError,
    in_driver_thread,
)
from server.tasks import Coalescer

TOUCH = {"$inc": {"revision": 1}}
"""Writes a document, so that a transaction conflicts with every other that writes or deletes it."""

LARGEST_WRITE_BYTES = 16 * 1024

_BATCH_KILOBYTES = 128
_BULK_WRITES = 64
# Two batches that touch one parent conflict, so these overlap only when one seems to be lost.
_OVERLAP_SECONDS_UNDER_PARENTS = 1
# A parent is most often held by another process's batch, which is soon over.
_RETRY_SECONDS_UNDER_PARENTS = 0.05


@dataclass(eq=False, slots=True)
class _Insert:
    document: RawBSONDocument
    parent: Wanted | None
    is_awaited: bool = True

    def kilobytes(self) -> int:
        return 1 + len(self.document.raw) // 1024


class InsertBatcher:
    """Inserts that share a transaction. With `parents`, each needs a document there, which is touched.

    A plain write would wait for a value that another transaction holds, and might be stored in part. A
    transaction fails whole and at once, so each of its inserts can then run unbatched.
    """

    def __init__(self, collection: Collection, parents: Collection | None = None) -> None:
        self._collection = collection
        self._parents = parents
        seconds = OVERLAP_SECONDS if parents is None else _OVERLAP_SECONDS_UNDER_PARENTS
        self._batches = Coalescer(
            self._write, batch=_BATCH_KILOBYTES, weigh=_Insert.kilobytes, overlap_after=seconds, backlog=None
        )

    async def insert(self, document: Document, organization_id: str, parent: Wanted | None = None) -> bool:
        """Return True once it is stored, or False if it is certain not to be."""
        try:
            encoded = bson.encode(document)
        except Exception:
            return False
        if len(encoded) > LARGEST_WRITE_BYTES or (parent and not parent.is_plain()):
            return False
        insert = _Insert(RawBSONDocument(encoded), parent)
        try:
            return bool(await self._batches.get(insert, organization_id))
        finally:
            insert.is_awaited = False

    async def _write(self, inserts: list[_Insert]) -> dict[_Insert, bool]:
        if self._parents is None and len(inserts) == 1:
            return {}  # A single insert needs no transaction.
        seconds = 0 if self._parents is None else _RETRY_SECONDS_UNDER_PARENTS
        try:
            stored = await retry_conflicts(lambda: in_driver_thread(self._attempt, inserts), seconds)
        except StoreError as error:
            if not is_conflict(error):
                raise
            return {}
        return dict.fromkeys(stored, True)

    def _attempt(self, inserts: list[_Insert]) -> list[_Insert]:
        """Return the inserts that were stored. Raises after a conflict, and if the outcome is not known.

        It blocks, so that no step waits for a busy event loop while the transaction holds its locks.
        """
        collection = self._collection.delegate
        # Ending the session aborts what was not committed.
        with collection.database.client.start_session() as session:
            session.start_transaction(
                ReadConcern("snapshot"), collection.write_concern, collection.read_preference
            )
            try:
                if inserts := self._hold_parents(inserts, session):
                    collection.insert_many([each.document for each in inserts], session=session)
            except StoreError as error:
                if is_conflict(error):
                    raise
                return []
            # None has its parent, or an outage has cut off all of their callers.
            if not any(each.is_awaited for each in inserts):
                return []
            commit(session)
            return inserts

    def _hold_parents(self, inserts: list[_Insert], session: ClientSession) -> list[_Insert]:
        """Keep the parents from being deleted until the commit. Returns the inserts that have theirs."""
        if self._parents is None:
            return inserts
        wanted = {each.parent for each in inserts if each.parent}
        branches = [within((("_id", each.id), *each.bounds)) for each in wanted]
        # As an `$or`, MongoDB would look for an index for each branch, which takes longer than the writes.
        where = {"_id": {"$in": [each.id for each in wanted]}, "$nor": [{"$nor": branches}]}
        parents = self._parents.delegate
        touched = parents.update_many(where, TOUCH, hint="_id_", session=session)
        if touched.matched_count == len(wanted):
            return inserts
        # Some are missing, or are wanted within several bounds.
        fields = list({name for each in wanted for name, _ in each.bounds})
        cursor = parents.find(where, fields, hint="_id_", batch_size=len(wanted) + 1, session=session)
        found = {each["_id"]: each for each in cursor}
        held = {each for each in wanted if each.id in found and each.admits(found[each.id])}
        return [each for each in inserts if each.parent in held]


@dataclass(eq=False, slots=True)
class _Waiting:
    write: Update


class BulkBatcher:
    """Writes that share a round trip but no transaction, and so leave no lock when their process is killed.

    It suits only small documents of the server's own making, which no transaction writes.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._batches = Coalescer(
            self._write, batch=_BULK_WRITES, overlap_after=OVERLAP_SECONDS, backlog=None
        )

    async def write(self, write: Update, organization_id: str) -> bool:
        """Return False if it was not made: it clashed with a unique index, or no batch could take it."""
        return bool(await self._batches.get(_Waiting(write), organization_id))

    async def _write(self, waiting: list[_Waiting]) -> dict[_Waiting, bool]:
        clashed = await write_all(self._collection, [each.write for each in waiting])
        return {each: position not in clashed for position, each in enumerate(waiting)}
