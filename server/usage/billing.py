"""Each organization's calls, units and tokens by the hour, saved every second, to bill by."""

import contextlib
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import partial

import orjson

from server.auth.records import HeldPlan, OrganizationRecord
from server.store.bulk import Update, safe_increments, write_once
from server.store.database import Database
from server.store.indexes.registry import declare_index
from server.tasks import repeating
from server.usage.tally import HOUR, TOKEN_SUMS
from server.write_behind import WriteBehind

BILLING = "billing"
SUMS = ("count", "refused", "units", *TOKEN_SUMS)
LARGEST_EXACT = 2**53 - 1
"""The most that a sum is reported as, since JavaScript reads no larger whole number."""
PLAN_SUMS = ("units", "overage", "credit")
"""What is summed for each plan that was held. The last two are parts of the first."""

declare_index(BILLING, "hour")
declare_index(BILLING, "organization_id", "hour")

# A larger batch would hold up calls while it is encoded.
_BATCH_SIZE = 500

# An organization's id, and the start of an hour in Unix seconds.
_Hour = tuple[str, int]


class _Totals:
    __slots__ = ("calls", "plans")

    def __init__(self) -> None:
        self.calls: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0] * len(SUMS))
        """By environment and procedure: one number for each of SUMS."""
        self.plans: dict[tuple[datetime, str | None], list[int]] = defaultdict(lambda: [0] * len(PLAN_SUMS))
        """By when the organization moved to a plan, and its id: one number for each of PLAN_SUMS."""


def field_of(environment: str, procedure: str) -> str:
    """The name of a procedure's totals within an hour's document. A dot would read as a path."""
    return f"{environment} {procedure.replace('.', '/')}"


def _plan_field(since: datetime, plan: str | None) -> str:
    return f"{round(since.timestamp() * 1000)} {(plan or '').replace('.', '/')}"


def held_plan_of(name: str) -> HeldPlan:
    """Read the name of a plan's totals within an hour's document."""
    milliseconds, _, plan = name.partition(" ")
    return {
        "plan": plan.replace("/", ".") or None,
        "since": datetime.fromtimestamp(int(milliseconds) / 1000, UTC),
    }


def _stored(sums: Iterable[int]) -> dict[str, int]:
    """Most calls use no tokens, and their totals leave those fields out."""
    return {name: n for name, n in zip(SUMS, sums, strict=True) if n or name not in TOKEN_SUMS}


class Billing:
    """Adds up totals in memory. An organization's hour is one document, so it costs one write a second."""

    def __init__(self, database: Database) -> None:
        write = partial(_write, database, secrets.token_hex(6))
        self._buffer = WriteBehind[_Hour, _Totals](write, batch_size=_BATCH_SIZE)

    def add_call(self, organization_id: str, environment: str, procedure: str, *, refused: bool) -> None:
        sums = self._totals(organization_id).calls[environment, procedure]
        sums[0] += 1
        sums[1] += refused

    def add_units(
        self,
        organization: OrganizationRecord,
        environment: str,
        procedure: str,
        units: int,
        overage: int,
        credit: int,
    ) -> None:
        """Bill `units`. Pass the organization as it was when they were charged, for its plan."""
        totals = self._totals(organization.id)
        totals.calls[environment, procedure][2] += units
        sums = totals.plans[organization.plan_since or organization.created_at, organization.plan_id]
        sums[0] += units
        sums[1] += overage
        sums[2] += credit

    def add_tokens(
        self, organization_id: str, environment: str, procedure: str, prompt: int, completion: int
    ) -> None:
        sums = self._totals(organization_id).calls[environment, procedure]
        sums[3] += prompt
        sums[4] += completion

    def _totals(self, organization_id: str) -> _Totals:
        pending, hour = self._buffer.pending, (organization_id, int(time.time()) // HOUR * HOUR)
        return pending.get(hour) or pending.setdefault(hour, _Totals())

    def running(self) -> contextlib.AbstractAsyncContextManager[None]:
        return repeating(self.flush, 1, "save the organizations' totals")

    async def flush(self) -> None:
        """Write this process's totals now, so that a report includes them."""
        await self._buffer.flush()


async def count_stored_draft(database: Database) -> None:
    """Add the batch that a killed server of release 0.1.0 may have left in `meta`, and delete it."""
    if draft := await database["meta"].find_one({"_id": "billing_draft"}):
        hours: defaultdict[_Hour, _Totals] = defaultdict(_Totals)
        for (organization_id, hour, environment, procedure), sums in zip(
            *orjson.loads(draft["totals"]), strict=True
        ):
            hours[organization_id, hour].calls[environment, procedure] = sums
        await _write(database, draft["writer"], hours, draft["number"])
        await database["meta"].delete_one({"_id": draft["_id"]})


async def _write(database: Database, writer: str, batch: Mapping[_Hour, _Totals], number: int) -> None:
    """Add a batch to its hours. Each keeps the number of every writer's last batch, and skips a repeat."""
    last = f"writers.{writer}"
    updates = [
        Update(
            {"_id": f"{organization_id}/{hour}", last: {"$not": {"$gte": number}}},
            {
                "$inc": _increments(totals),
                "$set": {last: number},
                "$setOnInsert": {
                    "organization_id": organization_id,
                    "hour": datetime.fromtimestamp(hour, UTC),
                },
            },
            upsert=True,
        )
        for (organization_id, hour), totals in batch.items()
    ]
    await write_once(database[BILLING], updates)


def _increments(totals: _Totals) -> dict[str, float]:
    increments = _stored(map(sum, zip(*totals.calls.values(), strict=True)))
    for (environment, procedure), sums in totals.calls.items():
        call = field_of(environment, procedure)
        increments |= {f"calls.{call}.{name}": n for name, n in _stored(sums).items()}
    for held, sums in totals.plans.items():
        plan = _plan_field(*held)
        increments |= {f"plans.{plan}.{name}": n for name, n in zip(PLAN_SUMS, sums, strict=True) if n}
    return safe_increments(increments)
