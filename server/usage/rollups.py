"""Sums of past days for busy organizations, so that a report on months reads few rows.

A *rollup* is one document with the usage rows of 1, 4 or 16 days, summed either by key or by day and
procedure. It is only a copy: a report reads the hourly rows wherever it finds no rollup.
"""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal

from server.store.database import Database, Document
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.usage.store import ROLLUPS, USAGE
from server.usage.tally import DAY, OPTIONAL_SUMS

# A covering index, so that choosing among rollups reads none of the large documents.
declare_index(ROLLUPS, "organization_id", "kind", "state", "hour", "until", "_id")

Kind = Literal["keys", "procedures"]

_LABELS: dict[Kind, Document] = {
    "keys": {"key_id": "$key_id"},
    "procedures": {"hour": {"$dateTrunc": {"date": "$hour", "unit": "day"}}, "procedure": "$procedure"},
}
_OPTIONAL: Document = {name: f"${name}" for name in OPTIONAL_SUMS}
_LENGTHS_IN_DAYS = (1, 4, 16)
_BUSY_ROWS_A_DAY = 500
# More might not fit in a document.
_MOST_ROWS = 80_000
# Far more than the servers' clocks differ by.
_MARGIN = timedelta(minutes=30)


async def aggregate_usage(
    database: Database,
    organization_id: str,
    kind: Kind,
    period: tuple[datetime, datetime],
    stages: Sequence[Document],
) -> list[Document]:
    """Run `stages` on a period's rows. They may read the sums, outcome, refused and the kind's labels."""
    tenant = {"organization_id": organization_id}
    usage, rollups = TenantCollection(database[USAGE], tenant), TenantCollection(database[ROLLUPS], tenant)
    since, until = period
    within = {"kind": kind, "state": "ready", "hour": {"$gte": since}, "until": {"$lte": until}}
    longest_first: list[Document] = [
        {"$project": {"hour": True, "until": True}},
        {"$sort": {"hour": 1, "until": -1}},
    ]
    used, gaps, covered = [], [], since
    for rollup in await rollups.aggregate(within, longest_first):
        if rollup["hour"] >= covered:
            used.append(rollup["_id"])
            gaps.append({"hour": {"$gte": covered, "$lt": rollup["hour"]}})
            covered = rollup["until"]
    gaps.append({"hour": {"$gte": covered, "$lt": until}})

    chosen = {"_id": {"$in": used}}
    rows = [{"$match": tenant | chosen}, {"$unwind": "$rows"}, {"$replaceWith": "$rows"}]
    found = await usage.aggregate(
        {"$or": gaps}, [{"$unionWith": {"coll": ROLLUPS, "pipeline": rows}}, *stages]
    )
    if used and await rollups.count(within | chosen) < len(used):
        # A rollup was dropped meanwhile, so its days may be missing.
        return await aggregate_usage(database, organization_id, kind, period, stages)
    return found


def summed_by(labels: Document) -> list[Document]:
    """The stages that merge usage rows with the same labels. A sum that no row has gains no field."""
    sums = {name: {"$sum": value} for name, value in _OPTIONAL.items()}
    if_any = {name: {"$cond": [value, value, "$$REMOVE"]} for name, value in _OPTIONAL.items()}
    return [
        {"$group": {"_id": labels, "count": {"$sum": "$count"}, **sums}},
        {"$replaceWith": {"$mergeObjects": ["$_id", {"count": "$count", **if_any}]}},
    ]


async def roll_up_busy(database: Database, retention_days: int) -> None:
    """Make the busy organizations' missing rollups. If two processes make one, a report reads either."""
    busy: list[Document] = [
        {"$match": {"hour": {"$gte": now() - timedelta(days=1)}}},
        {"$sortByCount": "$organization_id"},
        {"$match": {"count": {"$gte": _BUSY_ROWS_A_DAY}}},
    ]
    for organization in await database[USAGE].aggregate(busy).to_list(None):
        await roll_up(database, organization["_id"], retention_days)


async def roll_up(database: Database, organization_id: str, retention_days: int) -> None:
    """Make an organization's missing rollups, the short ones first, since the long ones are made of them."""
    rollups = TenantCollection(database[ROLLUPS], {"organization_id": organization_id})
    await rollups.delete({"state": "begun"})
    spans = await rollups.aggregate({}, [{"$project": {"kind": True, "hour": True, "until": True}}])
    made = {(each["kind"], each["hour"], each["until"]) for each in spans}
    first = int((now() + _MARGIN).timestamp()) // DAY - retention_days + 1
    end = int((now() - _MARGIN).timestamp()) // DAY
    for length in _LENGTHS_IN_DAYS:
        for day in range(first + -first % length, end - length + 1, length):
            for kind in _LABELS:
                since, until = _start_of(day), _start_of(day + length)
                if (kind, since, until) not in made:
                    # It is stored before its rows are read, so that a late count can drop it half-made.
                    name = secrets.token_hex(12)
                    await rollups.insert(
                        {"_id": name, "kind": kind, "state": "begun", "hour": since, "until": until}
                    )
                    await aggregate_usage(
                        database, organization_id, kind, (since, until), _filling(name, kind)
                    )


def _filling(name: str, kind: Kind) -> list[Document]:
    """The stages that sum rows into a begun rollup, if that is still there."""
    labels = _LABELS[kind] | {"outcome": "$outcome", "refused": "$refused"}
    summed = [*summed_by(labels), {"$limit": _MOST_ROWS + 1}]
    fits = {"$lte": [{"$size": "$rows"}, _MOST_ROWS]}
    ready, too_large = {"_id": name, "state": "ready", "rows": "$rows"}, {"_id": name, "state": "too large"}
    return [
        {"$facet": {"rows": summed}},
        {"$replaceWith": {"$cond": [fits, ready, too_large]}},
        {"$merge": {"into": ROLLUPS, "whenNotMatched": "discard"}},
    ]


def _start_of(day: int) -> datetime:
    return datetime.fromtimestamp(day * DAY, UTC)
