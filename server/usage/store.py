"""Stored usage: totals for each key, counts by the hour, failed calls, and refusals in the audit log."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

from server.audit import AUDIT, audit_event
from server.store.bulk import Update, safe_increments, write_once
from server.store.database import Database, Document
from server.store.indexes.registry import declare_index
from server.usage.failures import FAILURES, KEPT_FOR_EACH_REASON, Failure
from server.usage.tally import DAY, KEYLESS, TOKEN_SUMS, Tally

USAGE = "usage"
ROLLUPS = "usage_rollups"
KEY_USAGE = "key_usage"
SPILLED_USAGE = "parked_usage"

declare_index(USAGE, "organization_id", "hour")
declare_index(USAGE, "key_id", "hour")

_BATCHES_REMEMBERED = 16
_SPILL_BATCH_SIZE = 250
_LABELS = ("key_id", "key_name", "organization_id", "environment", "last_refused_from")
_TIMES = ("last_used_at", "previous_last_used_at", "ended_secret_sent_at")


class KeyUsage(NamedTuple):
    total_requests: int = 0
    last_used_at: datetime | None = None
    previous_last_used_at: datetime | None = None
    ended_secret_sent_at: datetime | None = None


class UsageStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        # Apart from the keys, so that counting never conflicts with a transaction on a key.
        self._totals = database[KEY_USAGE]
        self._spilled = database[SPILLED_USAGE]

    async def totals(self, key_ids: Sequence[str]) -> dict[str, KeyUsage]:
        totals = {}
        for start in range(0, len(key_ids), 10_000):
            part = key_ids[start : start + 10_000]
            cursor = self._totals.find({"_id": {"$in": part}}, KeyUsage._fields, batch_size=len(part) + 1)
            for found in await cursor.to_list(None):
                key_id = found.pop("_id")
                totals[key_id] = KeyUsage(**found)
        return totals

    async def add(self, batch: str, tallies: Sequence[Tally]) -> None:
        await asyncio.gather(
            write_once(self._totals, [write for tally in tallies for write in _total(batch, tally)]),
            write_once(self._database[USAGE], [write for tally in tallies for write in _hours(batch, tally)]),
            write_once(
                self._database[AUDIT], [write for tally in tallies for write in _refusals(batch, tally)]
            ),
            write_once(
                self._database[FAILURES], [write for tally in tallies for write in _failures(batch, tally)]
            ),
        )
        await self._drop_rollups(tallies)

    async def _drop_rollups(self, written: Sequence[Tally]) -> None:
        """Drop the rollups that cover these counts' hours, since they were made without them."""
        today = int(time.time()) // DAY * DAY
        late = {(each.organization_id, hour) for each in written for hour, *_ in each.calls if hour < today}
        if holding := [
            {"organization_id": organization_id, "hour": {"$lte": at}, "until": {"$gt": at}}
            for organization_id, hour in late
            for at in [datetime.fromtimestamp(hour, UTC)]
        ]:
            await self._database[ROLLUPS].delete_many({"$or": holding})

    async def spill(self, tallies: Sequence[Tally]) -> None:
        """Store, in a few large documents, the tallies that a stopping server has no time to write."""
        for start in range(0, len(tallies), _SPILL_BATCH_SIZE):
            rows = [_spilled_row(tally) for tally in tallies[start : start + _SPILL_BATCH_SIZE]]
            await self._spilled.insert_one({"tallies": rows})

    async def drop_spilled(self, organization_id: str) -> bool:
        """Drop an organization's spilled counts, and return whether it had any."""
        of_tenant = {"organization_id": organization_id}
        done = await self._spilled.update_many(
            {"tallies": {"$elemMatch": of_tenant}}, {"$pull": {"tallies": of_tenant}}
        )
        return done.modified_count > 0

    async def take_spilled(self) -> dict[str, Tally]:
        """Delete the spilled tallies and return them, so that only one process counts them."""
        tallies: dict[str, Tally] = {}
        while spilled := await self._spilled.find_one_and_delete({}):
            for row in spilled["tallies"]:
                _add_spilled_row(tallies, row)
        return tallies


def _spilled_row(tally: Tally) -> Document:
    row = {name: getattr(tally, name) for name in (*_LABELS, *_TIMES)}
    return row | {
        name: list(getattr(tally, name).items()) for name in ("calls", "units", "failures", "tokens")
    }


def _add_spilled_row(tallies: dict[str, Tally], row: Document) -> None:
    row.update({name: sys.intern(row[name]) for name in ("organization_id", "environment")})
    tally = tallies.setdefault(row["key_id"], Tally(**{name: row[name] for name in _LABELS}))
    for name in _TIMES:
        setattr(tally, name, max(getattr(tally, name), row.get(name, 0.0)))
    for call, count in row["calls"]:
        tally.add(tuple(call), count)
    for call, units in row.get("units", []):
        tally.add(tuple(call), 0, units)
    for call, counts in row.get("tokens", []):
        tally.add_tokens(tuple(call), *counts)
    for (reason, refused), latest in row.get("failures", []):
        both = [*tally.failures.get((reason, refused), []), *map(Failure._make, latest)]
        kept = sorted(both, key=attrgetter("at"))[-KEPT_FOR_EACH_REASON:]
        tally.failures = {**tally.failures, (reason, refused): kept}


def _once(batch: str, where: Document, operators: Document) -> Update:
    pushes = operators.get("$push", {}) | {"batches": {"$each": [batch], "$slice": -_BATCHES_REMEMBERED}}
    return Update({**where, "batches": {"$ne": batch}}, {**operators, "$push": pushes}, upsert=True)


def _total(batch: str, tally: Tally) -> Iterator[Update]:
    if latest := {name: datetime.fromtimestamp(at, UTC) for name in _TIMES if (at := getattr(tally, name))}:
        yield _once(
            batch, {"_id": tally.key_id}, {"$inc": {"total_requests": tally.admitted}, "$max": latest}
        )


def _hours(batch: str, tally: Tally) -> Iterator[Update]:
    units = tally.units
    for call, count in tally.calls.items():
        hour, procedure, outcome, refused = call
        sums = {"count": count, **dict(zip(TOKEN_SUMS, tally.tokens.get(call, ()), strict=False))}
        if spent := units.get(call):
            sums["units"] = spent
        labels = {
            "organization_id": tally.organization_id,
            "environment": tally.environment,
            "key_id": None if tally.key_id.startswith(KEYLESS) else tally.key_id,
            "hour": datetime.fromtimestamp(hour, UTC),
            "procedure": procedure,
            "outcome": outcome,
            "refused": refused,
        }
        name = f"{tally.key_id}/{hour}/{procedure}/{outcome}/{refused:d}"
        yield _once(batch, {"_id": name}, {"$inc": safe_increments(sums), "$setOnInsert": labels})


def _failures(batch: str, tally: Tally) -> Iterator[Update]:
    for (reason, refused), latest in tally.failures.items():
        labels = {
            "organization_id": tally.organization_id,
            "key_id": tally.key_id,
            "reason": reason,
            "refused": refused,
        }
        # Sorted, since another process may have written later calls first.
        calls = {
            "$each": [failure.to_document() for failure in latest],
            "$sort": {"at": 1, "request_id": 1},
            "$slice": -KEPT_FOR_EACH_REASON,
        }
        name = f"{tally.key_id}/{reason}/{refused:d}"
        yield _once(batch, {"_id": name}, {"$push": {"calls": calls}, "$setOnInsert": labels})


def _refusals(batch: str, tally: Tally) -> Iterator[Update]:
    counts: Counter[tuple[int, str]] = Counter()
    for (hour, _, reason, refused), count in tally.calls.items():
        if refused:
            counts[hour, reason] += count
    for (hour, reason), count in counts.items():
        event = audit_event(
            "key.refused",
            actor={"type": "key", "id": tally.key_id, "name": tally.key_name},
            target_id=tally.key_id,
            target_name=tally.key_name,
            organization_id=tally.organization_id,
            environment=tally.environment,
            reason=reason,
        )
        yield _once(
            batch,
            {"aggregate": f"{tally.key_id}/{hour}/{reason}"},
            {"$inc": {"count": count}, "$set": {"ip": tally.last_refused_from}, "$setOnInsert": event},
        )
