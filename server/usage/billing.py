"""Each organization's calls, units and tokens by the hour, written every second, to bill by."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime

from server.store.bulk import Update, write_once
from server.store.database import Database
from server.store.indexes import declare_index
from server.tasks import detach, repeating
from server.usage.tally import HOUR, TOKEN_SUMS

BILLING = "billing"
SUMS = ("count", "refused", "units", *TOKEN_SUMS)

declare_index(BILLING, "hour")
declare_index(BILLING, "organization_id", "hour")

# By organization and hour, then by environment and procedure: one number for each of SUMS.
_Totals = dict[tuple[str, int], dict[tuple[str, str], list[int]]]


def field_of(environment: str, procedure: str) -> str:
    """The name of a procedure's totals within an hour's document. A dot would read as a path."""
    return f"{environment} {procedure.replace('.', '/')}"


def _stored(sums: Iterable[int]) -> dict[str, int]:
    """Most calls use no tokens, and their totals leave those fields out."""
    return {name: n for name, n in zip(SUMS, sums, strict=True) if n or name not in TOKEN_SUMS}


class Billing:
    """Adds up in memory. An organization's hour is one document, so it costs one write a second."""

    def __init__(self, database: Database) -> None:
        self._collection = database[BILLING]
        self._totals: _Totals = {}
        self._unconfirmed: list[Update] = []
        self._writer = f"writers.{secrets.token_hex(6)}"
        self._batches = 0
        self._writing = asyncio.Lock()

    def add(
        self, organization_id: str, environment: str, procedure: str, count: int, refused: int, units: int
    ) -> None:
        sums = self._sums(organization_id, environment, procedure)
        sums[0] += count
        sums[1] += refused
        sums[2] += units

    def add_tokens(
        self, organization_id: str, environment: str, procedure: str, prompt: int, completion: int
    ) -> None:
        sums = self._sums(organization_id, environment, procedure)
        sums[3] += prompt
        sums[4] += completion

    def _sums(self, organization_id: str, environment: str, procedure: str) -> list[int]:
        hour, call = (organization_id, int(time.time()) // HOUR * HOUR), (environment, procedure)
        calls = self._totals.get(hour) or self._totals.setdefault(hour, {})
        return calls.get(call) or calls.setdefault(call, [0] * len(SUMS))

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with repeating(self._write, 1, "write the organizations' totals"):
            yield

    async def flush(self) -> None:
        """Write this process's totals now, so that a report includes them."""
        await asyncio.shield(detach(self._write()))

    async def _write(self) -> None:
        async with self._writing:
            # A batch is sent again, under the same number, until the store has it.
            await write_once(self._collection, self._unconfirmed)
            totals, self._totals = self._totals, {}
            self._batches += 1
            self._unconfirmed = [self._increment(*hour, calls) for hour, calls in totals.items()]
            await write_once(self._collection, self._unconfirmed)
            self._unconfirmed = []

    def _increment(self, organization_id: str, hour: int, calls: dict[tuple[str, str], list[int]]) -> Update:
        """An update that counts once: the document keeps the number of each process's last batch."""
        increments = _stored(map(sum, zip(*calls.values(), strict=True)))
        for call, sums in calls.items():
            increments |= {f"calls.{field_of(*call)}.{name}": n for name, n in _stored(sums).items()}
        return Update(
            {"_id": f"{organization_id}/{hour}", self._writer: {"$not": {"$gte": self._batches}}},
            {
                # A sum past 64 bits would fail for ever, and hold up every tenant's. A double only rounds.
                "$inc": {name: n if n < 2**32 else float(n) for name, n in increments.items()},
                "$set": {self._writer: self._batches},
                "$setOnInsert": {
                    "organization_id": organization_id,
                    "hour": datetime.fromtimestamp(hour, UTC),
                },
            },
            upsert=True,
        )
