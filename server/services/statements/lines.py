"""The lines of a statement, from the hourly totals.

Totals that are saved after their period became final go on the next statement. To find them, a final
statement keeps the sums that it saw of its own hours.

A call that runs during a change of plan goes on the line of the plan that charged it.
"""

from collections import Counter, defaultdict
from datetime import datetime
from typing import NamedTuple

from server.auth.records import HeldPlan
from server.services.statements.periods import Customer, Period
from server.store.database import Document
from server.store.tenant import TenantCollection
from server.usage.billing import LARGEST_EXACT, PLAN_SUMS, held_plan_of

# Among the sums by plan, this names the units of all plans together.
_ALL = ""

_Sums = dict[str, dict[str, int]]
"""PLAN_SUMS, by the name that a plan's totals have in an hour's document."""


class Totals(NamedTuple):
    lines: list[Document]
    seen: _Sums
    """The sums of the period's own hours."""


async def add_up(
    billing: TenantCollection, customer: Customer, period: Period, previous: Document | None
) -> Totals:
    """Return a period's lines as they now are. `previous` is the final statement just before it, if any."""
    own, earlier = await _read_sums(billing, period, previous["start"] if previous else period.start)
    sums: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for name, of_plan in (*own.items(), *earlier.items()):
        sums[name].update(of_plan)
    for name, of_plan in previous["seen"].items() if previous else ():
        sums[name].subtract(of_plan)
    return Totals(_lines(customer, period, sums), own)


async def _read_sums(billing: TenantCollection, period: Period, since: datetime) -> tuple[_Sums, _Sums]:
    """Return the sums of the period's hours, and of those from `since` to its start."""
    by_plan = {"$objectToArray": {"$ifNull": ["$plans", {}]}}
    parts = {"$concatArrays": [by_plan, [{"k": _ALL, "v": {"units": "$units"}}]]}
    stages: list[Document] = [
        {"$project": {"is_earlier": {"$lt": ["$hour", period.start]}, "part": parts}},
        {"$unwind": "$part"},
        {
            "$group": {
                "_id": ["$is_earlier", "$part.k"],
                **{name: {"$sum": f"$part.v.{name}"} for name in PLAN_SUMS},
            }
        },
    ]
    found: tuple[_Sums, _Sums] = {}, {}
    for row in await billing.aggregate({"hour": {"$gte": since, "$lt": period.end}}, stages):
        is_earlier, plan = row["_id"]
        found[is_earlier][plan] = {name: min(int(row[name]), LARGEST_EXACT) for name in PLAN_SUMS}
    return found


def _lines(customer: Customer, period: Period, sums: dict[str, Counter[str]]) -> list[Document]:
    """Make a line for each plan that was held in the period, or that charged a call which ended in it."""
    all_units = sums.pop(_ALL, Counter())["units"]
    charged = [(held_plan_of(name), of_plan) for name, of_plan in sums.items() if of_plan["units"]]
    history = customer.held_plans
    held = sorted([*(each for each, _ in charged if each not in history), *history], key=_since)
    ends = [*map(_since, held[1:]), customer.deleted_at or period.end]
    lines: list[Document] = []
    for plan, ends_at in zip(held, ends, strict=True):
        since, until = (min(max(each, period.start), period.end) for each in (plan["since"], ends_at))
        of_plan = next((found for each, found in charged if each == plan), Counter())
        if since < until or of_plan:
            line = {"plan": plan["plan"], "from": since, "until": max(since, until)}
            lines.append(line | {name: of_plan[name] for name in PLAN_SUMS})
    # Release 0.1.0 counted units with no plan.
    if lines:
        lines[0]["units"] += max(all_units - sum(line["units"] for line in lines), 0)
    return lines


def _since(held: HeldPlan) -> datetime:
    return held["since"]
