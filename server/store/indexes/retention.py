"""How long a collection keeps its documents, and changing that with no moment in which none applies.

The rule is a TTL index. Changing one in place needs more than the readWrite role. Without that right, a
stand-in index holds the new value while the main one is dropped and built again.

`meta` holds the wanted value, which is that of the server that started last. Each step follows from it and
from the indexes that exist, so any process can finish what another began.
"""

import asyncio
import contextlib
import secrets
import time

import pymongo
from pymongo import IndexModel
from pymongo.errors import OperationFailure

from server.store.connect.mongo_faults import UNAUTHORIZED
from server.store.database import Database, Document
from server.store.indexes.builds import BlockingCollection, StoredIndex, build, stored_indexes
from server.store.indexes.reconciler import in_thread, wait_briefly
from server.store.lease import Lease

_MAIN = "retention"
_STAND_IN = "retention_stand_in"
_LEASE = Lease("locked_until", 15)
_POLL_SECONDS = 0.2
# Another process built or dropped an index first: not found, options or key differ, aborted, under way.
_RACES = {27, 85, 86, 276, 12587}
_MOST_RACES = 20


async def expire_after(database: Database, collection: str, field: str, days: int) -> None:
    """Have MongoDB delete documents `days` after `field`, those already stored included.

    Where that takes a long index build, the earlier value holds until a serving process has finished it.
    """
    rule = {"collection": collection, "field": field, "seconds": days * 86_400}
    await database["meta"].update_one({"_id": f"retention/{collection}"}, {"$set": rule}, upsert=True)
    is_empty = await database[collection].find_one({}, ["_id"]) is None
    applying = in_thread(apply_retention, database[collection].delegate)
    if is_empty:
        # Indexes take no time here, but a killed process may have left its lease.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(applying, _LEASE.seconds / 3)
    else:
        await wait_briefly(applying)


async def retained_collections(database: Database) -> list[BlockingCollection]:
    rules = database["meta"].find({"_id": {"$regex": "^retention/"}})
    return [database[rule["collection"]].delegate async for rule in rules]


def apply_retention(collection: BlockingCollection) -> None:
    """Bring the collection's TTL index to the wanted value. It blocks for as long as that takes."""
    races = 0
    while True:
        try:
            if not _take_step(collection):
                return
        except OperationFailure as error:
            races += 1
            if error.code not in _RACES or races > _MOST_RACES:
                raise
            time.sleep(_POLL_SECONDS)


def _take_step(collection: BlockingCollection) -> bool:
    """Take one step towards the wanted value. False if none is left."""
    rule = collection.database.meta.find_one(_rule_id(collection))
    if rule is None:
        return False
    field, wanted = rule["field"], rule["seconds"]
    stored = stored_indexes(collection)
    main, stand_in = stored.get(_MAIN), stored.get(_STAND_IN)
    if main is None or not main.is_ready:
        seconds = _seconds(main) if main else wanted
        build(collection, [IndexModel([(field, 1)], name=_MAIN, expireAfterSeconds=seconds)])
    elif stand_in and (_seconds(main) == wanted or _seconds(stand_in) != wanted):
        _drop(collection, _STAND_IN, keeping=_MAIN)
    elif _seconds(main) == wanted:
        return False
    elif stand_in and stand_in.is_ready:
        _drop(collection, _MAIN, keeping=_STAND_IN)
    elif stand_in or not _change_in_place(collection, wanted):
        # Descending, since MongoDB refuses two indexes with one key.
        build(collection, [IndexModel([(field, -1)], name=_STAND_IN, expireAfterSeconds=wanted)])
    return True


def _change_in_place(collection: BlockingCollection, seconds: int) -> bool:
    try:
        index = {"name": _MAIN, "expireAfterSeconds": seconds}
        collection.database.command("collMod", collection.name, index=index, writeConcern={"w": "majority"})
    except OperationFailure as error:
        # Atlas refuses with a code of its own.
        if error.code not in (UNAUTHORIZED, 8000):
            raise
        return False
    return True


def _drop(collection: BlockingCollection, name: str, *, keeping: str) -> None:
    """Drop one index if the other is ready. Without the lease, two processes could drop one each."""
    meta, rule, holder = collection.database.meta, _rule_id(collection), secrets.token_hex(8)
    try:
        # Shorter than the lease, so that a process that was paused drops nothing after it has expired.
        with pymongo.timeout(_LEASE.seconds * 2 / 3):
            if not meta.update_one(rule | _LEASE.expired, _LEASE.extend(holder=holder)).matched_count:
                time.sleep(_POLL_SECONDS)
                return
            kept = stored_indexes(collection).get(keeping)
            if kept and kept.is_ready:
                collection.drop_index(name)
    finally:
        meta.update_one(rule | {"holder": holder}, {"$unset": {"holder": "", "locked_until": ""}})


def _rule_id(collection: BlockingCollection) -> Document:
    return {"_id": f"retention/{collection.name}"}


def _seconds(index: StoredIndex) -> int | None:
    return index.spec.get("expireAfterSeconds")
