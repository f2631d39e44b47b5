"""Storing a collection's writes, with its unique fields kept and its watchers told."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import bson
from pymongo.errors import BulkWriteError

from server.records.change_feed import as_past, is_silent
from server.records.declarations import APP_RECORDS, Collection
from server.records.store import AppStore
from server.records.uniqueness import clash_in, new_values, require_free
from server.store.database import Document
from server.store.transactions import Transaction

# The owner of the locks for `global_unique`.
_ALL_ORGANIZATIONS = "*"


class Write(NamedTuple):
    """A record before and after. A new one has no `before`, and a deleted one no `after`."""

    before: Document | None
    after: Document | None


class Saver:
    def __init__(self, store: AppStore, name: str, declared: Collection[Any] | None) -> None:
        self._store = store
        self._name = name
        self.unique = [each for each in declared.declared_indexes.values() if each.unique] if declared else []

    async def save(
        self, transaction: Transaction | None, writes: Sequence[Write], *, is_capped: bool = True
    ) -> None:
        """Store writes that are all inserts, or none of which is. At the cap, together they may not grow."""
        if is_capped:
            await self._store.require_room(lambda: self._grow(writes))
        records = self._store.records(self._name, transaction)
        if transaction:
            await self._check_unique(transaction, writes)
        try:
            if inserted := [after for before, after in writes if after and not before]:
                await records.insert(*inserted)
            elif writes:
                await records.rewrite([each for write in writes for each in _versions(write)])
        except BulkWriteError as error:
            if (clash := clash_in(error, self._name)) is None:
                raise
            if transaction:
                transaction.failure = clash
            raise clash from None
        if writes:
            self._store.note_write(transaction)

    def _grow(self, writes: Sequence[Write]) -> bool:
        if not all(before and after for before, after in writes):
            return any(after for _, after in writes)
        options = self._store.storage.database[APP_RECORDS].codec_options

        def size(record: Document | None) -> int:
            return len(bson.encode(record["data"], codec_options=options)) if record else 0

        return sum(size(after) - size(before) for before, after in writes) > 0

    async def _check_unique(self, transaction: Transaction, writes: Sequence[Write]) -> None:
        """Look for a clash, where it cannot be left to the index.

        That is so until the index is built, and in an atomic mutation: the index's refusal would end the
        transaction, and the handler may want to catch the error and go on.
        """
        store, environment = self._store, self._store.tenant["environment"]
        for index in self.unique:
            is_ready = store.storage.indexes.is_ready(index)
            if is_ready and not store.transaction:
                continue
            added = [
                values
                async for before, after in store.slots.paced(writes)
                if after and (values := new_values(index, before, after))
            ]
            if not added:
                continue
            owner, records = store, store.records(self._name, transaction)
            if index.is_global:
                owner = AppStore(store.storage, _ALL_ORGANIZATIONS, environment)
                records = transaction.collection(
                    APP_RECORDS, {"environment": environment, "collection": self._name}
                )
            if not is_ready:
                await owner.lock(transaction, f"unique/{self._name}")
            await require_free(records, index, added, store.slots)


def _versions(write: Write) -> list[tuple[str, Document | None]]:
    before, after = write
    assert before is not None
    past = [] if after and is_silent(after) else [as_past(before)]
    return [(before["_id"], each) for each in (*past, after)]
