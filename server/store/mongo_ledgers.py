"""Shared ledgers in MongoDB."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from pymongo import UpdateOne, WriteConcern

from server.store.bulk import write_all
from server.store.database import Database
from server.store.indexes import declare_index
from server.store.ledgers import CLAIMED, StoredLedger, Swap

# The margin keeps a ledger for hosts whose clocks are behind the database's.
declare_index("counters", "lapses_at", expireAfterSeconds=60)


class MongoLedgers:
    def __init__(self, database: Database) -> None:
        # Waiting for a majority would put a disk flush into every call. A failover may forget the last hits.
        self._counters = database.handle.get_collection("counters", write_concern=WriteConcern(1))

    async def read_all(self) -> dict[str, bytes]:
        return {found["_id"]: found["ledger"] async for found in self._counters.find()}

    async def swap(self, swaps: Sequence[Swap], version: str) -> dict[str, StoredLedger]:
        writes = [swap for swap in swaps if swap.ledger is not None]
        # Under another version the upsert finds nothing, tries to insert, and clashes on _id.
        clashed = await write_all(self._counters, [_upsert(swap, version) for swap in writes])
        failed = {writes[index].ledger_id for index in clashed}
        unsure = [swap for swap in swaps if swap.ledger is None or swap.ledger_id in failed]
        if not unsure:
            return {}

        if claims := [
            {"_id": swap.ledger_id, "version": {"$ne": swap.expected, "$not": re.compile(f"^{CLAIMED}")}}
            for swap in unsure
            if swap.claim
        ]:
            await self._counters.update_many({"$or": claims}, {"$set": {"version": CLAIMED + version}})
        cursor = self._counters.find({"_id": {"$in": [swap.ledger_id for swap in unsure]}})
        stored = {
            row["_id"]: StoredLedger(row["version"], row["ledger"]) for row in await cursor.to_list(None)
        }
        return {
            swap.ledger_id: found
            for swap in unsure
            if (found := stored.get(swap.ledger_id, StoredLedger())).version != swap.expected
            or swap.ledger_id in failed
        }


def _upsert(swap: Swap, version: str) -> UpdateOne:
    # Rounded up to the minute, the indexed field seldom changes.
    lapses_at = datetime.fromtimestamp((swap.lapses_at // 60 + 1) * 60, UTC)
    return UpdateOne(
        {"_id": swap.ledger_id, "version": swap.expected},
        {"$set": {"version": version, "ledger": swap.ledger, "lapses_at": lapses_at}},
        upsert=True,
    )
