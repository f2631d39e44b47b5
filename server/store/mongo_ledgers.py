"""Shared ledgers in MongoDB.

A swap of several ledgers uses no transaction, whose locks would outlive a killed process and stop the
others' calls. It is decided by one write, to its root, which lists the other writes as `pending`. Those
follow at once, and whoever finds them still listed makes them before reading on.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from pymongo import UpdateOne, WriteConcern

from server.store.bulk import write_all
from server.store.database import Database, Document
from server.store.indexes import declare_index
from server.store.ledgers import CLAIMED, Conflicts, StoredLedger, Swap

COUNTERS = "counters"

# The margin keeps a ledger for hosts whose clocks are behind the database's.
declare_index(COUNTERS, "lapses_at", expireAfterSeconds=60)


class MongoLedgers:
    def __init__(self, database: Database) -> None:
        # Waiting for a majority would put a disk flush into every call. A failover may forget the last hits.
        self._counters = database.handle.get_collection(COUNTERS, write_concern=WriteConcern(1))

    async def read_all(self) -> dict[str, bytes]:
        await self._finish(await self._counters.find({"pending": {"$exists": True}}).to_list(None))
        return {found["_id"]: found["ledger"] async for found in self._counters.find()}

    async def swap(self, swaps: Sequence[Swap], version: str) -> Conflicts:
        # A root's version is compared by its write. Every other comparison takes a read.
        stored = await self._read([swap for swap in swaps if swap.others or swap.ledger is None])
        stale = [swap for swap in swaps if swap.ledger_id in stored and not _fits(swap, stored)]
        conflicts = {swap.ledger_id: _stored_of(swap, stored) for swap in stale}

        writes = [swap for swap in swaps if swap.ledger is not None and swap.ledger_id not in conflicts]
        roots = [_root(swap, version, stored) for swap in writes]
        # Under another version the upsert finds nothing, tries to insert, and clashes on _id.
        clashed = set(await write_all(self._counters, list(map(_upsert, writes, roots))))
        await self._finish([root for at, root in enumerate(roots) if at not in clashed])

        lost = [writes[at] for at in clashed] + [swap for swap in stale if swap.claim]
        if claims := [
            {"_id": swap.ledger_id, "version": {"$ne": swap.expected, "$not": re.compile(f"^{CLAIMED}")}}
            for swap in lost
            if swap.claim
        ]:
            await self._counters.update_many({"$or": claims}, {"$set": {"version": CLAIMED + version}})
        stored = await self._read(lost)
        return conflicts | {swap.ledger_id: _stored_of(swap, stored) for swap in lost}

    async def _read(self, swaps: Sequence[Swap]) -> dict[str, StoredLedger]:
        """What is stored for every ledger of `swaps`, once the writes that their roots list are made."""
        ids = [each.ledger_id for swap in swaps for each in (swap, *swap.others)]
        if not ids:
            return {}
        where = {"_id": {"$in": ids}}
        rows = await self._counters.find(where, batch_size=len(ids) + 1).to_list(None)
        stored = dict.fromkeys(ids, StoredLedger())
        stored.update({row["_id"]: StoredLedger(row["version"], row["ledger"]) for row in rows})
        await self._finish(rows)
        for write in (write for row in rows for write in row.get("pending", ())):
            if write["_id"] in stored:
                stored[write["_id"]] = StoredLedger(write["fields"]["version"], write["fields"]["ledger"])
        return stored

    async def _finish(self, roots: Sequence[Document]) -> None:
        """Make the writes that `roots` list, then strike them off. Doing so twice, or late, does nothing."""
        listing = [root for root in roots if root.get("pending")]
        writes = [_pending_write(write) for root in listing for write in root["pending"]]
        for root in listing:
            same = {"_id": root["_id"], "pending.fields.version": root["pending"][0]["fields"]["version"]}
            writes.append(UpdateOne(same, {"$unset": {"pending": ""}}))
        if writes:
            await self._counters.bulk_write(writes, ordered=True)


def _fits(swap: Swap, stored: dict[str, StoredLedger]) -> bool:
    return all(
        stored[each.ledger_id].version in (each.expected, "" if each.ledger is not None else each.expected)
        for each in (swap, *swap.others)
    )


def _stored_of(swap: Swap, stored: dict[str, StoredLedger]) -> dict[str, StoredLedger]:
    return {each.ledger_id: stored[each.ledger_id] for each in (swap, *swap.others)}


def _fields(swap: Swap, version: str) -> Document:
    # Rounded up to the minute, the indexed field seldom changes.
    lapses_at = datetime.fromtimestamp((swap.lapses_at // 60 + 1) * 60, UTC)
    return {"version": version, "ledger": swap.ledger, "lapses_at": lapses_at}


def _root(swap: Swap, version: str, stored: dict[str, StoredLedger]) -> Document:
    pending = [
        {"_id": other.ledger_id, "over": stored[other.ledger_id].version, "fields": _fields(other, version)}
        for other in swap.others
        if other.ledger is not None
    ]
    return {"_id": swap.ledger_id, **_fields(swap, version), **({"pending": pending} if pending else {})}


def _upsert(swap: Swap, root: Document) -> UpdateOne:
    return UpdateOne({"_id": swap.ledger_id, "version": swap.expected}, {"$set": root}, upsert=True)


def _pending_write(write: Document) -> UpdateOne:
    if write["over"]:
        return UpdateOne({"_id": write["_id"], "version": write["over"]}, {"$set": write["fields"]})
    return UpdateOne({"_id": write["_id"]}, {"$setOnInsert": write["fields"]}, upsert=True)
