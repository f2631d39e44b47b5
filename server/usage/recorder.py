"""Counts calls in memory and writes them in batches.

A stopping server spills the counts that it has no time for into a few large documents, and the next start
takes those back.
"""

import contextlib
import itertools
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime

from server.auth.caller import Caller
from server.auth.key_ends import OldSecret
from server.auth.records import KeyRecord
from server.tasks import Coalescer, repeating
from server.usage.failures import Failure
from server.usage.store import KeyUsage, UsageStore
from server.usage.tally import HOUR, KEYLESS, Tally
from server.write_behind import WriteBehind

# The write rate is bounded: with more keys in use, each is written less often, and calls stay as fast.
_KEYS_A_SECOND = 250
_KEYS_A_FLUSH = 2000
_KEYS_A_READ = 2000
_SHUTDOWN_SECONDS = 3

_KeyIds = tuple[str, ...]


class UsageRecorder:
    def __init__(self, store: UsageStore) -> None:
        self._store = store
        self._writer = secrets.token_urlsafe(6)
        self._buffer = WriteBehind(self._write, batch_size=_KEYS_A_FLUSH)
        self._tallies = self._buffer.pending
        self._reads = Coalescer(self._read, batch=_KEYS_A_READ, weigh=len)

    def count(
        self, key: KeyRecord, procedure: str, outcome: str, units: int, *, previous_secret: bool
    ) -> None:
        """Count a call that passed the key's limits."""
        now = time.time()
        tally = self._tallies.get(key.id) or self._new_tally(key)
        tally.add((int(now) // HOUR * HOUR, procedure, outcome, False), 1, units)
        tally.last_used_at = now
        if previous_secret:
            tally.previous_last_used_at = now

    def count_units(self, caller: Caller, procedure: str, outcome: str, units: int) -> None:
        """Add units that `count` does not: a running stream's, a session's or a job's."""
        if key := caller.key:
            tally = self._tallies.get(key.id) or self._new_tally(key)
        else:
            tenant = caller.organization.id, caller.environment
            name = KEYLESS + "/".join(tenant)
            tally = self._tallies.setdefault(name, Tally(name, "", *tenant))
        tally.add((int(time.time()) // HOUR * HOUR, procedure, outcome, False), 0, units)

    def count_refusal(
        self,
        key: KeyRecord,
        procedure: str,
        reason: str,
        address: str | None,
        old_secret: OldSecret | None = None,
    ) -> None:
        now = time.time()
        tally = self._tallies.get(key.id) or self._new_tally(key)
        tally.add((int(now) // HOUR * HOUR, procedure, reason, True), 1)
        tally.last_refused_from = address
        if old_secret == "in grace":
            tally.previous_last_used_at = now
        elif old_secret == "ended":
            tally.ended_secret_sent_at = now

    def count_tokens(
        self, key: KeyRecord, procedure: str, outcome: str, prompt: int, completion: int
    ) -> None:
        """Add what a model used for a call. This does not count the call."""
        call = int(time.time()) // HOUR * HOUR, procedure, outcome, False
        (self._tallies.get(key.id) or self._new_tally(key)).add_tokens(call, prompt, completion)

    def keep_failure(self, key: KeyRecord, reason: str, failure: Failure, *, refused: bool) -> None:
        """Put a call among the key's latest failed ones. This does not count it."""
        if not key.is_operators:
            (self._tallies.get(key.id) or self._new_tally(key)).keep_failure(reason, refused, failure)

    def _new_tally(self, key: KeyRecord) -> Tally:
        tally = self._tallies[key.id] = Tally(key.id, key.name, key.organization_id, key.environment)
        return tally

    async def totals(self, key_ids: Sequence[str], organization_id: str = "") -> dict[str, KeyUsage]:
        """Return each key's stored usage plus this process's unwritten calls. Unused keys are left out."""
        # A copy, since all who ask for the same keys get one answer.
        return dict(await self._reads.get(tuple(key_ids), organization_id) or {})

    async def _read(self, asked: list[_KeyIds]) -> dict[_KeyIds, dict[str, KeyUsage]]:
        """Answer all waiting readers with one query, since each query must wait for writes to pause."""
        key_ids = list({key_id for each in asked for key_id in each})
        async with self._buffer.paused():
            totals = await self._store.totals(key_ids)
            for key_id in self._tallies.keys() & key_ids:
                tally, stored = self._tallies[key_id], totals.get(key_id, KeyUsage())
                totals[key_id] = KeyUsage(
                    stored.total_requests + tally.admitted,
                    _later(stored.last_used_at, tally.last_used_at),
                    _later(stored.previous_last_used_at, tally.previous_last_used_at),
                    _later(stored.ended_secret_sent_at, tally.ended_secret_sent_at),
                )
        return {each: {key_id: totals[key_id] for key_id in totals.keys() & each} for each in asked}

    async def flush(self, organization_id: str) -> None:
        """Write an organization's counts now, so that a report includes them."""
        of_tenant = (
            tally.key_id for tally in self._tallies.values() if tally.organization_id == organization_id
        )
        await self.flush_keys(list(itertools.islice(of_tenant, _KEYS_A_FLUSH)))

    async def flush_keys(self, key_ids: Sequence[str]) -> None:
        await self._buffer.flush(key_ids)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._tallies.update(await self._store.take_spilled())
        try:
            async with repeating(self._write_oldest, 1, "write usage counts"):
                yield
        finally:
            # After a failed start too, since the counts that it took are now only in memory.
            stop_at = time.monotonic() + _SHUTDOWN_SECONDS
            while self._tallies and time.monotonic() < stop_at:
                await self._write_oldest()
            await self._store.spill(list(self._tallies.values()))

    async def _write_oldest(self) -> None:
        await self._buffer.flush(list(itertools.islice(self._tallies, _KEYS_A_SECOND)))

    async def _write(self, batch: dict[str, Tally], number: int) -> None:
        await self._store.add(f"{self._writer}{number:x}", list(batch.values()))


def _later(stored: datetime | None, seen: float) -> datetime | None:
    if not seen:
        return stored
    moment = datetime.fromtimestamp(seen, UTC)
    return max(stored, moment) if stored else moment
