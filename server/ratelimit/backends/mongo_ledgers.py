"""Shared ledgers in MongoDB.

A swap of several ledgers uses no transaction, whose locks would outlive a killed process and stop the other
processes' calls. One write to the root ledger commits the swap. That write *lists* the new contents of the
other ledgers in the root's field `recent`. They are copied to their own rows within a second, or by whoever
reads the root first.

While only one process writes a root, it knows what the other ledgers hold. A swap then needs no read.

A change of limits can take a ledger from under its root, or put it back. So after any change, a process
reads each root again. It also does so before it swaps a ledger that a former root may still list.
"""

import contextlib
import re
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from time import monotonic

from pymongo import UpdateOne, WriteConcern

from server.ratelimit.backends.base import (
    MISSING,
    PRIORITY,
    Conflicts,
    StoredLedger,
    Swap,
    first_version_by_writer_of,
)
from server.store.bulk import write_all, write_once
from server.store.database import Database, Document
from server.store.indexes.registry import declare_index
from server.tasks import repeating

COUNTERS = "counters"

# The margin keeps a ledger for hosts whose clocks are behind the database's.
declare_index(COUNTERS, "lapses_at", expireAfterSeconds=60)

_COPY_SECONDS = 1
# By then every other process has heard of a change too.
_SETTLE_SECONDS = 1
_RECENT_BYTES = 256 * 1024
_BYTES_AN_ENTRY = 160


@dataclass(slots=True)
class _Streak:
    """This process's writes to one root, with no other process's in between."""

    version: str
    known: dict[str, str] = field(default_factory=dict)
    """The versions of the other ledgers that it has written lately."""
    recent: dict[str, Document] = field(default_factory=dict)
    """The other ledgers that the root must list, since they are not yet copied to their rows."""
    size: int = 0
    expires_at: float = 0.0
    """The root must not expire before any ledger that it lists."""
    lists_more: bool = True
    """Whether the root may also list what has been copied."""
    is_overtaken: bool = False
    """Whether another ledger may have been written without the root. A copy would then skip its row."""

    def continues_with(self, swap: Swap) -> bool:
        return (
            swap.expected == self.version
            and not self.is_overtaken
            and swap.ledger is not None
            and all(self.known.get(each.ledger_id, each.expected) == each.expected for each in swap.others)
        )


class MongoLedgers:
    def __init__(self, database: Database) -> None:
        # Waiting for a majority would put a disk flush into every call. A failover may forget the last hits.
        self._counters = database.handle.get_collection(COUNTERS, write_concern=WriteConcern(1))
        self._streaks: dict[str, _Streak] = {}
        self._not_copied: set[str] = set()
        self._roots_read: set[str] = set()
        self._settled_at = 0.0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["MongoLedgers"]:
        async with repeating(self._copy_listed, _COPY_SECONDS, "copy rate-limit counts to their rows"):
            yield self

    def note_change(self) -> None:
        """Forget what is known of the roots, since some organization's limits may have changed."""
        self._roots_read.clear()
        self._settled_at = monotonic() + _SETTLE_SECONDS
        for streak in self._streaks.values():
            streak.is_overtaken = True

    async def read_all(self) -> dict[str, bytes]:
        await self._copy(await self._counters.find({"recent": {"$exists": True}}).to_list(None))
        return {found["_id"]: found["ledger"] async for found in self._counters.find()}

    async def swap(self, swaps: Sequence[Swap], version: str) -> Conflicts:
        if any(map(self._must_copy_before, swaps)):
            await self._copy_listed()
        await self._read_former_roots(swaps)
        streaks = {
            swap.ledger_id: streak
            for swap in swaps
            if (streak := self._streaks.get(swap.ledger_id)) and streak.continues_with(swap)
        }
        stored = await self._read(name for swap in swaps for name in _unknown(swap, streaks))
        stale = [swap for swap in swaps if not _fits(swap, stored)] if stored else []
        conflicts = {swap.ledger_id: _stored_of(swap, stored) for swap in stale}

        writes = [swap for swap in swaps if swap.ledger is not None and swap.ledger_id not in conflicts]
        clashed = await self._write(writes, version, streaks)

        lost = clashed + [swap for swap in stale if swap.asks_priority and swap.ledger_id not in streaks]
        if unflagged := [
            {"_id": swap.ledger_id, "version": {"$ne": swap.expected, "$not": re.compile(f"^{PRIORITY}")}}
            for swap in lost
            if swap.asks_priority
        ]:
            await self._counters.update_many({"$or": unflagged}, {"$set": {"version": PRIORITY + version}})
        stored = await self._read(each.ledger_id for swap in lost for each in (swap, *swap.others))
        return conflicts | {swap.ledger_id: _stored_of(swap, stored) for swap in lost}

    def _must_copy_before(self, swap: Swap) -> bool:
        """Whether the swap's root lists too much, or the ledger is still listed by a root that it left."""
        streak = self._streaks.get(swap.ledger_id)
        return streak.size > _RECENT_BYTES if streak else swap.ledger_id in self._not_copied

    async def _read_former_roots(self, swaps: Sequence[Swap]) -> None:
        started = monotonic()
        unread = {swap.former_root for swap in swaps if swap.former_root} - self._roots_read
        await self._read(unread)
        if started > self._settled_at:
            self._roots_read |= unread

    async def _read(self, ledger_ids: Iterable[str]) -> dict[str, StoredLedger]:
        """Read these ledgers. Whatever the roots among them list is first copied to its own rows."""
        stored = dict.fromkeys(ledger_ids, MISSING)
        if stored:
            where = {"_id": {"$in": [*stored]}}
            rows = await self._counters.find(where, batch_size=len(stored) + 1).to_list(None)
            overtaken = await self._copy(rows)
            listed = [entry for row in rows for entry in row.get("recent", {}).items()]
            listed = [(name, entry) for name, entry in listed if name not in overtaken]
            for name, row in (*((row["_id"], row) for row in rows), *listed):
                if name in stored:
                    stored[name] = StoredLedger(row["version"], row["ledger"])
            for row in rows:
                self._end_streak(row["_id"])
        return stored

    async def _write(self, swaps: Sequence[Swap], version: str, streaks: dict[str, _Streak]) -> list[Swap]:
        """Write each swap's root, and return the swaps whose roots were not as expected."""
        writes, listings = [], []
        for swap in swaps:
            fields, streak, entries = _fields(swap, version), streaks.get(swap.ledger_id), {}
            if streak or swap.others:
                streak = streak or _Streak(swap.expected)
                entries = _list_others(swap, version, streak, fields)
            listings.append((streak, entries))
            # Under another version the upsert finds nothing, tries to insert, and clashes on _id.
            expected = {"_id": swap.ledger_id, "version": swap.expected}
            writes.append(UpdateOne(expected, {"$set": fields}, upsert=True))
        clashed = set(await write_all(self._counters, writes))
        for at, (swap, (streak, entries)) in enumerate(zip(swaps, listings, strict=True)):
            if streak and at not in clashed:
                self._streaks[swap.ledger_id], streak.version = streak, version
                for name, entry in entries.items():
                    streak.size += 0 if name in streak.recent else _size(entry)
                    streak.known[name], streak.recent[name] = version, entry
                self._not_copied.update(entries)
        return [swaps[at] for at in clashed]

    def _end_streak(self, root: str) -> None:
        if streak := self._streaks.pop(root, None):
            self._not_copied.difference_update(streak.recent)

    async def _copy_listed(self) -> None:
        """Copy what this process has listed, and forget the ledgers that it has not written lately."""
        self._streaks = {name: streak for name, streak in self._streaks.items() if streak.recent}
        streaks = dict(self._streaks)
        roots: list[Document] = [
            {"_id": name, "version": streak.version, "recent": dict(streak.recent)}
            for name, streak in streaks.items()
        ]
        overtaken = await self._copy(roots)
        for streak, root in zip(streaks.values(), roots, strict=True):
            for name, entry in root["recent"].items():
                if streak.recent.get(name) is entry:
                    del streak.recent[name]
            streak.is_overtaken |= not overtaken.isdisjoint(root["recent"])
            kept = root["recent"].keys() | streak.recent.keys()
            streak.known = {name: version for name, version in streak.known.items() if name in kept}
            streak.size, streak.lists_more = sum(map(_size, streak.recent.values())), True
        self._not_copied = {name for streak in self._streaks.values() for name in streak.recent}

    async def _copy(self, roots: Sequence[Document]) -> set[str]:
        """Copy the ledgers that `roots` list to their own rows, and then clear the lists.

        A repeated or late copy changes nothing. Returns the ledgers whose rows held something newer.
        """
        listing = [root for root in roots if root.get("recent")]
        entries = [entry for root in listing for entry in root["recent"].items()]
        overtaken = await write_once(self._counters, [_copy_of(*entry) for entry in entries])
        unchanged = ({"_id": root["_id"], "version": root["version"]} for root in listing)
        await write_all(self._counters, [UpdateOne(same, {"$unset": {"recent": ""}}) for same in unchanged])
        return {entries[at][0] for at in overtaken}


def _unknown(swap: Swap, streaks: Mapping[str, _Streak]) -> list[str]:
    """The ledgers that must be read to be compared. A root that is written is compared by that write."""
    if streak := streaks.get(swap.ledger_id):
        return [other.ledger_id for other in swap.others if other.ledger_id not in streak.known]
    return [each.ledger_id for each in (swap, *swap.others)] if swap.others or swap.ledger is None else []


def _fits(swap: Swap, stored: Mapping[str, StoredLedger]) -> bool:
    return all(
        stored[each.ledger_id].version in (each.expected, "" if each.ledger is not None else each.expected)
        for each in (swap, *swap.others)
        if each.ledger_id in stored
    )


def _stored_of(swap: Swap, stored: Mapping[str, StoredLedger]) -> dict[str, StoredLedger]:
    names = (each.ledger_id for each in (swap, *swap.others))
    return {name: stored[name] for name in names if name in stored}


def _fields(swap: Swap, version: str) -> Document:
    return {"version": version, "ledger": swap.ledger, "lapses_at": _end_of_minute(swap.expires_at // 60)}


@lru_cache(maxsize=4096)
def _end_of_minute(minutes_since_1970: float) -> datetime:
    """Rounded up to the minute, the indexed field seldom changes."""
    return datetime.fromtimestamp((minutes_since_1970 + 1) * 60, UTC)


def _list_others(swap: Swap, version: str, streak: _Streak, fields: Document) -> dict[str, Document]:
    """Add the other ledgers' new contents to the root's `fields`, and return them by id."""
    entries = {}
    for other in swap.others:
        if other.ledger is not None:
            entry = entries[other.ledger_id] = _fields(other, version)
            earlier = streak.recent.get(other.ledger_id)
            entry["over"] = earlier["over"] if earlier else other.expected
            streak.expires_at = max(streak.expires_at, other.expires_at)
    fields["lapses_at"] = _end_of_minute(max(streak.expires_at, swap.expires_at) // 60)
    if streak.lists_more:
        fields["recent"], streak.lists_more = streak.recent | entries, False
    else:
        fields.update({f"recent.{name}": entry for name, entry in entries.items()})
    return entries


def _size(entry: Document) -> int:
    return _BYTES_AN_ENTRY + len(entry["ledger"])


def _copy_of(ledger_id: str, entry: Document) -> UpdateOne:
    """Replace the version that the entry was made `over`, or an earlier one of the entry's own process."""
    fields = dict(entry)
    own = {"$gte": first_version_by_writer_of(entry["version"]), "$lte": entry["version"]}
    older = [{"version": fields.pop("over")}, {"version": own}]
    return UpdateOne({"_id": ledger_id, "$or": older}, {"$set": fields}, upsert=True)
