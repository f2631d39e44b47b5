"""Each organization's calls, units and tokens by the hour, saved every second, to bill by."""

import contextlib
import secrets
import time
from collections import defaultdict
from collections.abc import Mapping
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
# An environment, a procedure, when the organization moved to its plan, and the plan's id.
# Refusals and tokens belong to no plan, and have None for the last two.
_Line = tuple[str, str, datetime | None, str | None]
# For each line, one number for each of SUMS, and then the units' overage and credit.
_Totals = dict[_Line, list[int]]
_COUNT, _REFUSED, _UNITS, _PROMPT, _COMPLETION, _OVERAGE, _CREDIT = _COLUMNS = range(len(SUMS) + 2)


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


class Billing:
    """Adds up totals in memory. An organization's hour is one document, so it costs one write a second."""

    def __init__(self, database: Database) -> None:
        write = partial(_write, database, secrets.token_hex(6))
        self._buffer = WriteBehind[_Hour, _Totals](write, batch_size=_BATCH_SIZE)

    def add(
        self,
        organization: OrganizationRecord,
        environment: str,
        procedure: str,
        calls: int,
        units: int = 0,
        overage: int = 0,
        credit: int = 0,
    ) -> None:
        """Count calls, and bill units under the plan that `organization` shows."""
        since = organization.plan_since or organization.created_at
        sums = self._sums(organization.id, (environment, procedure, since, organization.plan_id))
        sums[_COUNT] += calls
        sums[_UNITS] += units
        sums[_OVERAGE] += overage
        sums[_CREDIT] += credit

    def add_refusal(self, organization_id: str, environment: str, procedure: str) -> None:
        sums = self._sums(organization_id, (environment, procedure, None, None))
        sums[_COUNT] += 1
        sums[_REFUSED] += 1

    def add_tokens(
        self, organization_id: str, environment: str, procedure: str, prompt: int, completion: int
    ) -> None:
        sums = self._sums(organization_id, (environment, procedure, None, None))
        sums[_PROMPT] += prompt
        sums[_COMPLETION] += completion

    def _sums(self, organization_id: str, line: _Line) -> list[int]:
        pending, hour = self._buffer.pending, (organization_id, int(time.time()) // HOUR * HOUR)
        totals = pending.get(hour) or pending.setdefault(hour, {})
        return totals.get(line) or totals.setdefault(line, [0] * len(_COLUMNS))

    def running(self) -> contextlib.AbstractAsyncContextManager[None]:
        return repeating(self.flush, 1, "save the organizations' totals")

    async def flush(self) -> None:
        """Write this process's totals now, so that a report includes them."""
        await self._buffer.flush()


async def count_stored_draft(database: Database) -> None:
    """Add the batch that a killed server of release 0.1.0 may have left in `meta`, and delete it."""
    if draft := await database["meta"].find_one({"_id": "billing_draft"}):
        hours: defaultdict[_Hour, _Totals] = defaultdict(dict)
        for (organization_id, hour, environment, procedure), sums in zip(
            *orjson.loads(draft["totals"]), strict=True
        ):
            hours[organization_id, hour][environment, procedure, None, None] = [*sums, 0, 0]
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
    increments: defaultdict[str, int] = defaultdict(int)
    for (environment, procedure, since, plan), (*sums, overage, credit) in totals.items():
        call = field_of(environment, procedure)
        for name, n in zip(SUMS, sums, strict=True):
            # Most calls use no tokens, and their totals leave those fields out.
            if n or name not in TOKEN_SUMS:
                increments[name] += n
                increments[f"calls.{call}.{name}"] += n
        for name, n in zip(PLAN_SUMS, (sums[_UNITS], overage, credit), strict=True):
            if n and since:
                increments[f"plans.{_plan_field(since, plan)}.{name}"] += n
    return safe_increments(increments)
