"""Each organization's calls, units and tokens by the hour, saved every second, to bill by."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime

import orjson

from server.store.bulk import Update, write_once
from server.store.database import Database
from server.store.indexes.registry import declare_index
from server.tasks import detach, repeating
from server.usage.tally import HOUR, TOKEN_SUMS

BILLING = "billing"
SUMS = ("count", "refused", "units", *TOKEN_SUMS)

declare_index(BILLING, "hour")
declare_index(BILLING, "organization_id", "hour")

_WRITTEN_TOGETHER = 500
# With this many totals, a lone server saves a draft. The upper end keeps it well within a document.
_DRAFTED = range(250, 50_000)
_DRAFT_SECONDS = 60
_DRAFT = {"_id": "billing_draft"}

# By organization, hour, environment and procedure: one number for each of SUMS.
_Total = tuple[tuple[str, int, str, str], list[int]]


def field_of(environment: str, procedure: str) -> str:
    """The name of a procedure's totals within an hour's document. A dot would read as a path."""
    return f"{environment} {procedure.replace('.', '/')}"


def _stored(sums: Iterable[int]) -> dict[str, int]:
    """Most calls use no tokens, and their totals leave those fields out."""
    return {name: n for name, n in zip(SUMS, sums, strict=True) if n or name not in TOKEN_SUMS}


class _Batch:
    """Totals on their way to the store. They count once, however often they are sent.

    For that, each hour's document keeps the number of each process's last batch.
    """

    def __init__(self, writer: str, number: int, totals: Iterable[_Total]) -> None:
        self._writer = f"writers.{writer}"
        self._number = number
        self._hours: dict[tuple[str, int], list[_Total]] = {}
        for total in totals:
            organization_id, hour, _, _ = total[0]
            self._hours.setdefault((organization_id, hour), []).append(total)

    async def write(self, database: Database) -> None:
        """Write what the store has not confirmed, in parts that hold up no call for long."""
        while part := list(itertools.islice(self._hours, _WRITTEN_TOGETHER)):
            await write_once(database[BILLING], [self._increment(*hour) for hour in part])
            for hour in part:
                del self._hours[hour]

    def _increment(self, organization_id: str, hour: int) -> Update:
        totals = self._hours[organization_id, hour]
        increments = _stored(map(sum, zip(*(sums for _, sums in totals), strict=True)))
        for (_, _, environment, procedure), sums in totals:
            field = field_of(environment, procedure)
            increments |= {f"calls.{field}.{name}": n for name, n in _stored(sums).items()}
        return Update(
            {"_id": f"{organization_id}/{hour}", self._writer: {"$not": {"$gte": self._number}}},
            {
                # A sum past 64 bits would fail for ever, and hold up every tenant's. A double only rounds.
                "$inc": {name: n if n < 2**32 else float(n) for name, n in increments.items()},
                "$set": {self._writer: self._number},
                "$setOnInsert": {
                    "organization_id": organization_id,
                    "hour": datetime.fromtimestamp(hour, UTC),
                },
            },
            upsert=True,
        )


class Billing:
    """Adds up in memory. An organization's hour is one document, so it costs one write a second.

    With thousands of organizations, that would slow every call. A server that has the database to
    itself then lets the batch grow for longer, and each second saves it whole in one document, the *draft*.
    After a crash, the next server writes the draft. Beside others, none could tell that its owner was dead.
    """

    def __init__(self, database: Database, *, has_peers: bool = True) -> None:
        self._database = database
        self._has_peers = has_peers
        self._totals: defaultdict[tuple[str, int, str, str], list[int]] = defaultdict(lambda: [0] * len(SUMS))
        self._unconfirmed: _Batch | None = None
        self._has_draft = False
        self._writer = secrets.token_hex(6)
        self._number = 1
        self._writing = asyncio.Lock()

    def add(
        self, organization_id: str, environment: str, procedure: str, count: int, refused: int, units: int
    ) -> None:
        sums = self._totals[organization_id, int(time.time()) // HOUR * HOUR, environment, procedure]
        sums[0] += count
        sums[1] += refused
        sums[2] += units

    def add_tokens(
        self, organization_id: str, environment: str, procedure: str, prompt: int, completion: int
    ) -> None:
        sums = self._totals[organization_id, int(time.time()) // HOUR * HOUR, environment, procedure]
        sums[3] += prompt
        sums[4] += completion

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        if draft := await self._database["meta"].find_one(_DRAFT):
            names, sums = orjson.loads(draft["totals"])
            self._unconfirmed = _Batch(draft["writer"], draft["number"], zip(names, sums, strict=True))
            self._has_draft = True
        async with (
            repeating(self._write, _DRAFT_SECONDS, "write the organizations' totals"),
            repeating(self._save, 1, "save the organizations' totals", finish=False),
        ):
            yield

    async def flush(self) -> None:
        """Write this process's totals now, so that a report includes them."""
        await asyncio.shield(detach(self._write()))

    async def _save(self) -> None:
        # Cut off by a stop, a draft could land after the last write has deleted it.
        await asyncio.shield(detach(self._save_draft() if self._may_draft() else self._write()))

    def _may_draft(self) -> bool:
        if self._has_peers or len(self._totals) not in _DRAFTED:
            return False
        # A command reads no draft, and may bill a month as soon as it is over.
        _, oldest_hour, _, _ = next(iter(self._totals))
        return time.time() < oldest_hour + HOUR

    async def _save_draft(self) -> None:
        async with self._writing:
            await self._confirm()
            totals = orjson.dumps([list(self._totals), list(self._totals.values())])
            draft = {"writer": self._writer, "number": self._number, "totals": totals}
            self._has_draft = True
            await self._database["meta"].replace_one(_DRAFT, draft, upsert=True)

    async def _write(self) -> None:
        async with self._writing:
            await self._confirm()
            self._unconfirmed = _Batch(self._writer, self._number, self._totals.items())
            self._totals.clear()
            self._number += 1
            await self._confirm()

    async def _confirm(self) -> None:
        if self._unconfirmed:
            await self._unconfirmed.write(self._database)
            if self._has_draft:
                await self._database["meta"].delete_one(_DRAFT)
            self._unconfirmed, self._has_draft = None, False
