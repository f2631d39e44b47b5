"""A second copy, in MongoDB, of the counts that money depends on: balances, and shared quotas.

Each process saves what it has charged once a second, and raises a ledger to the saved counts before it
uses it. So if the counters' store is emptied, restored from a snapshot or replaced, only the spending of
the last moments is forgotten.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from server.bounded import BoundedDict
from server.ratelimit.spending import Allowance, Allowances
from server.ratelimit.storage import Ledger, merge
from server.ratelimit.windows import QUOTA_NAMES
from server.store.bulk import Update, write_all
from server.store.database import Database
from server.store.indexes.registry import declare_index
from server.tasks import Coalescer, repeating
from server.write_behind import WriteBehind

CHECKPOINTS = "checkpoints"

declare_index(CHECKPOINTS, "ledger_id")
declare_index(CHECKPOINTS, "organization_id")

_SAVE_SECONDS = 1
_READ_SECONDS = 1.5


@dataclass(slots=True)
class _Checkpoint:
    organization_id: str | None
    counters: Ledger = field(default_factory=dict)
    read_at: float = float("-inf")


class Checkpoints:
    def __init__(self, database: Database, *, max_age: float) -> None:
        """`max_age` is the seconds for which a read stays current, since other processes save too."""
        self._database = database
        self._max_age = max_age
        self._known: BoundedDict[_Checkpoint] = BoundedDict(100_000)
        self._noted: dict[str, tuple[Allowance, Ledger]] = {}
        self._buffer = WriteBehind(self._write, batch_size=500)
        self._reads = Coalescer(partial(read_checkpoints, database), batch=500, seconds=_READ_SECONDS)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Checkpoints"]:
        async with repeating(self.save, _SAVE_SECONDS, "save the balances"):
            yield self

    def are_current(self, allowances: Allowances) -> bool:
        """Whether each durable allowance's saved counts were read within `max_age`."""
        for allowance in allowances:
            if allowance.is_durable:
                checkpoint = self._known.get(allowance.ledger_id)
                if checkpoint is None or monotonic() - checkpoint.read_at >= self._max_age:
                    return False
        return True

    async def refresh(self, allowances: Allowances) -> None:
        """Read the saved counts that are not current, all in one query."""
        stale = [each for each in allowances if not self.are_current([each])]
        started = monotonic()
        found = await asyncio.gather(*(self._reads.get(each.ledger_id) for each in stale))
        for allowance, saved in zip(stale, found, strict=True):
            checkpoint = self._checkpoint(allowance)
            merge(checkpoint.counters, saved or {})
            checkpoint.read_at = started
            if allowance.ledger_id in self._noted:
                self._copy_counts(allowance.ledger_id)

    def restore(self, ledger_id: str, ledger: Ledger) -> None:
        """Raise `ledger`'s counters to their checkpoint, if this process has one."""
        if noted := self._noted.get(ledger_id):
            # What this process stored last was raised already.
            if noted[1] == ledger:
                return
            self._copy_counts(ledger_id)
        if checkpoint := self._known.get(ledger_id) or self._unsaved(ledger_id):
            merge(ledger, checkpoint.counters)

    def note(self, allowance: Allowance, ledger: Ledger) -> None:
        """Save the durable counts of a ledger that was just stored, within a second.

        Every call comes here, so they are copied only once they are needed.
        """
        self._noted[allowance.ledger_id] = allowance, ledger

    def copy_noted(self) -> None:
        """Copy the counts out of all noted ledgers, so that the limiter may drop them from those ledgers."""
        for ledger_id in [*self._noted]:
            self._copy_counts(ledger_id)

    def _copy_counts(self, ledger_id: str) -> None:
        allowance, ledger = self._noted.pop(ledger_id)
        checkpoint = self._buffer.pending[ledger_id] = self._checkpoint(allowance)
        merge(checkpoint.counters, {name: ledger[name] for name in ledger if name.startswith(QUOTA_NAMES)})

    def _checkpoint(self, allowance: Allowance) -> _Checkpoint:
        ledger_id = allowance.ledger_id
        checkpoint = self._known.get(ledger_id)
        if checkpoint is None:
            checkpoint = self._unsaved(ledger_id) or _Checkpoint(allowance.organization_id)
            self._known[ledger_id] = checkpoint
        return checkpoint

    def _unsaved(self, ledger_id: str) -> _Checkpoint | None:
        return self._buffer.pending.get(ledger_id) or self._buffer.unconfirmed.get(ledger_id)

    async def save(self) -> None:
        self.copy_noted()
        await self._buffer.flush()

    async def _write(self, batch: dict[str, _Checkpoint], _: int) -> None:
        writes = [write for name, checkpoint in batch.items() for write in _writes(name, checkpoint)]
        await write_all(self._database[CHECKPOINTS], writes)


async def read_checkpoints(database: Database, ledger_ids: list[str]) -> dict[str, Ledger]:
    ledgers: dict[str, Ledger] = {}
    for found in await database[CHECKPOINTS].find({"ledger_id": {"$in": ledger_ids}}).to_list(None):
        ledgers.setdefault(found["ledger_id"], {})[found["name"]] = found["counter"]
    return ledgers


def _writes(ledger_id: str, checkpoint: _Checkpoint) -> list[Update]:
    """`$max` compares two counters as `merge` does, so saves may be repeated or overtake each other."""
    owner = {"ledger_id": ledger_id, "organization_id": checkpoint.organization_id}
    return [
        Update(
            {"_id": f"{ledger_id} {name}"},
            {"$max": {"counter": counter}, "$setOnInsert": {**owner, "name": name}},
            upsert=True,
        )
        for name, counter in checkpoint.counters.items()
    ]
