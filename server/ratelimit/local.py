"""Counters in this process's memory, for a server that has the database to itself."""

import contextlib
import sys
import time
from collections import defaultdict
from collections.abc import AsyncIterator

import orjson

from server.ratelimit.backends.mongo_ledgers import MongoLedgers
from server.ratelimit.checkpoints import Checkpoints
from server.ratelimit.journal import CounterJournal
from server.ratelimit.limiter import Limiter
from server.ratelimit.spending import Allowances, Operation
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.storage import NEVER, Ledger
from server.store.database import Database
from server.tasks import repeating
from server.write_behind import WriteBehind

_SAVE_SECONDS = 1
_SAVES_BETWEEN_REWRITES = 120


class LocalLimiter(Limiter):
    def __init__(self, database: Database, checkpoints: Checkpoints) -> None:
        self._database = database
        self._checkpoints = checkpoints
        self._journal = CounterJournal(database)
        self._ledgers: defaultdict[str, Ledger] = defaultdict(dict)
        self._restored: set[str] = set()
        # One batch takes all, since the journal splits what it is given.
        self._changed = WriteBehind(self._write_journal, batch_size=sys.maxsize)
        self._saves_until_rewrite = 0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["LocalLimiter"]:
        # The last run may have had workers, which count in MongoDB.
        shared = await MongoLedgers(self._database).read_all()
        self._ledgers.update({name: orjson.loads(text) for name, text in shared.items()})
        self._ledgers.update(await self._journal.read())
        async with repeating(self._changed.flush, _SAVE_SECONDS, "save the rate-limit windows"):
            yield self

    async def save(self) -> None:
        await self._changed.flush()
        await self._checkpoints.save()

    async def ping(self) -> None:
        """Do nothing, since counters in memory are always available."""

    async def _apply(self, operation: Operation, allowances: Allowances, units: int) -> RateLimitStatus:
        for allowance in allowances:
            if allowance.is_durable and allowance.ledger_id not in self._restored:
                await self._restore(allowances)
        status = operation(self._ledgers, allowances, units)
        if units and status.allowed:
            for allowance in allowances:
                self._changed.pending[allowance.ledger_id] = None
                if allowance.is_durable:
                    self._checkpoints.note(allowance, self._ledgers[allowance.ledger_id])
        return status

    async def _restore(self, allowances: Allowances) -> None:
        """Raise the ledgers to their checkpoints. Once is enough, since no other process saves any."""
        while not self._checkpoints.are_current(allowances):
            await self._checkpoints.refresh(allowances)
        for allowance in allowances:
            if allowance.is_durable:
                self._checkpoints.restore(allowance.ledger_id, self._ledgers[allowance.ledger_id])
                self._restored.add(allowance.ledger_id)

    async def _write_journal(self, changed: dict[str, None], _: int) -> None:
        if self._saves_until_rewrite:
            await self._journal.append({name: self._ledgers[name] for name in changed})
            self._saves_until_rewrite -= 1
        else:
            self._drop_expired()
            await self._journal.rewrite(self._ledgers)
            self._saves_until_rewrite = _SAVES_BETWEEN_REWRITES

    def _drop_expired(self) -> None:
        """Drop the counters that have expired, and the balances, which their checkpoints bring back."""
        self._checkpoints.copy_noted()
        now = time.time()
        self._restored.clear()
        # In place: a copy of 100,000 ledgers takes 30 MB, and a quarter of a second.
        for ledger in self._ledgers.values():
            for name in [name for name, counter in ledger.items() if not now < counter[0] < NEVER]:
                del ledger[name]
        for ledger_id in [ledger_id for ledger_id, ledger in self._ledgers.items() if not ledger]:
            del self._ledgers[ledger_id]
