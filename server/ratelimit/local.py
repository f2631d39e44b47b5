"""Counters in this process's memory, for a server that has the database to itself."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence

import orjson

from server.ratelimit.journal import CounterJournal
from server.ratelimit.spending import RateLimitStatus, spend
from server.ratelimit.storage import Ledger, drop_lapsed
from server.ratelimit.windows import Window
from server.store.database import Database
from server.store.mongo_ledgers import MongoLedgers
from server.tasks import repeating

_SAVE_SECONDS = 1
_SAVES_BETWEEN_REWRITES = 120


class LocalLimiter:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._journal = CounterJournal(database)
        self._ledgers: dict[str, Ledger] = {}
        self._unsaved: set[str] = set()
        self._saves_until_rewrite = 0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["LocalLimiter"]:
        # The last run may have had workers, which count in MongoDB.
        shared = await MongoLedgers(self._database).read_all()
        self._ledgers = {
            name: orjson.loads(text) for name, text in shared.items()
        } | await self._journal.read()
        async with repeating(self._save, _SAVE_SECONDS, "save the rate-limit windows"):
            yield self

    async def spend(self, ledger_id: str, windows: Sequence[Window], cost: int) -> RateLimitStatus:
        ledger = self._ledgers.get(ledger_id, {})
        status = spend(ledger, windows, cost)
        if cost and status.allowed:
            self._ledgers[ledger_id] = ledger
            self._unsaved.add(ledger_id)
        return status

    async def ping(self) -> None:
        """Do nothing: memory is always at hand."""

    async def _save(self) -> None:
        saving, self._unsaved = self._unsaved, set()
        if not saving:
            return
        try:
            if self._saves_until_rewrite:
                await self._journal.append({name: self._ledgers.get(name, {}) for name in saving})
                self._saves_until_rewrite -= 1
            else:
                self._drop_lapsed()
                await self._journal.rewrite(self._ledgers)
                self._saves_until_rewrite = _SAVES_BETWEEN_REWRITES
        except Exception:
            self._unsaved |= saving
            raise

    def _drop_lapsed(self) -> None:
        now = time.time()
        for ledger in self._ledgers.values():
            drop_lapsed(ledger, now)
        self._ledgers = {name: ledger for name, ledger in self._ledgers.items() if ledger}
