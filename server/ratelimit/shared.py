"""Counters that several processes share, exactly, at one round trip for all the calls that wait.

This is compare-and-swap. A round charges the waiting calls to this process's copies of their ledgers, and
stores each result only if the stored version is still the one that was copied. Otherwise those calls go
into the next round, with the fresh copy.

A busy process could win every such race. So one that has lost twice marks the ledger as claimed, and the
others then wait up to 0.1 s for it to write.
"""

import asyncio
import itertools
import logging
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import orjson

from schemas.errors import ApiError
from server.bounded import BoundedDict
from server.ratelimit.spending import RateLimitStatus, spend
from server.ratelimit.storage import Ledger, drop_lapsed
from server.ratelimit.windows import Window
from server.store.ledgers import CLAIMED, LedgerStore, StoredLedger, Swap
from server.tasks import detach

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 1.5
_CLAIM_SECONDS = 0.1
_LEDGERS_A_ROUND = 500
_COPIES_BYTES = 64 * 1024 * 1024


@dataclass(slots=True)
class _Queue:
    """The steps that wait for one ledger."""

    steps: list[tuple[Callable[[Ledger], Any], asyncio.Future[Any]]] = field(default_factory=list)
    since: float = field(default_factory=time.monotonic)
    conflicts: int = 0
    yield_until: float = 0.0

    def fail(self, reason: str) -> None:
        for _, answer in self.steps:
            if not answer.done():
                answer.set_exception(ApiError(reason))


class SharedLimiter:
    def __init__(self, store: LedgerStore) -> None:
        self._store = store
        self._copies: BoundedDict[StoredLedger] = BoundedDict(
            _COPIES_BYTES, lambda copy: 400 + len(copy.ledger)
        )
        self._waiting: dict[str, _Queue] = {}
        self._running = False
        self._store_is_away = False
        self._process = secrets.token_urlsafe(9)
        self._rounds = itertools.count()

    async def spend(self, ledger_id: str, windows: Sequence[Window], cost: int) -> RateLimitStatus:
        status: RateLimitStatus = await self._enqueue(ledger_id, partial(spend, windows=windows, cost=cost))
        return status

    async def ping(self) -> None:
        await self._enqueue("ping", len)

    async def adopt(self, ledgers: Mapping[str, Ledger]) -> None:
        """Take over the counts of a server that ran alone, keeping whichever is further along."""

        def merge(own: Ledger, shared: Ledger) -> None:
            shared.update({name: max(counter, shared.get(name, [])) for name, counter in own.items()})

        await asyncio.gather(*(self._enqueue(name, partial(merge, own)) for name, own in ledgers.items()))

    def _enqueue(self, ledger_id: str, step: Callable[[Ledger], Any]) -> asyncio.Future[Any]:
        answer = asyncio.get_running_loop().create_future()
        queue = self._waiting.get(ledger_id) or self._waiting.setdefault(ledger_id, _Queue())
        queue.steps.append((step, answer))
        if not self._running:
            self._running = True
            detach(self._drain())
        return answer

    async def _drain(self) -> None:
        while self._waiting:
            names = list(itertools.islice(self._waiting, _LEDGERS_A_ROUND))
            queues = {name: self._waiting.pop(name) for name in names}
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    await self._round(queues)
                self._store_is_away = False
            except Exception:
                if not self._store_is_away:
                    log.exception("the counters' store is away; limited keys get 503 until it is back")
                self._store_is_away = True
                for queue in (*queues.values(), *self._waiting.values()):
                    queue.fail("STORE_UNAVAILABLE")
                self._waiting.clear()
        self._running = False

    async def _round(self, queues: dict[str, _Queue]) -> None:
        version = f"{self._process}.{next(self._rounds)}"
        drafts = [self._draft(name, queue) for name, queue in queues.items()]
        conflicts = await self._store.swap([swap for swap, _ in drafts], version)
        for swap, results in drafts:
            queue = queues[swap.ledger_id]
            if swap.ledger_id in conflicts:
                self._try_again(swap.ledger_id, queue, conflicts[swap.ledger_id])
                continue
            if swap.ledger is not None:
                self._copies[swap.ledger_id] = StoredLedger(version, swap.ledger)
            for (_, answer), result in zip(queue.steps, results, strict=True):
                if not answer.done():
                    answer.set_result(result)

    def _draft(self, ledger_id: str, queue: _Queue) -> tuple[Swap, list[Any]]:
        if queue.yield_until > time.monotonic():
            # No version is CLAIMED alone, so this conflicts, and claims the turn after the present one.
            return Swap(ledger_id, CLAIMED, None, claim=True), []
        copy = self._copies.get(ledger_id) or StoredLedger()
        ledger: Ledger = orjson.loads(copy.ledger)
        results = [step(ledger) for step, _ in queue.steps]
        now = time.time()
        drop_lapsed(ledger, now)
        written = orjson.dumps(ledger)
        unchanged = written == copy.ledger and not copy.version.startswith(CLAIMED)
        lapses_at = max((counter[0] for counter in ledger.values()), default=now)
        # One conflict is an old copy. Two are a race, which a busier process could win for ever.
        claim = queue.conflicts > 0
        return Swap(ledger_id, copy.version, None if unchanged else written, lapses_at, claim), results

    def _try_again(self, ledger_id: str, queue: _Queue, stored: StoredLedger) -> None:
        now = time.monotonic()
        if not stored.version.startswith(CLAIMED) or stored.version.startswith(CLAIMED + self._process):
            queue.yield_until = 0.0
        elif stored != self._copies.get(ledger_id):
            queue.yield_until = now + _CLAIM_SECONDS
        self._copies[ledger_id] = stored
        queue.conflicts += 1
        if queue.conflicts > 3 and now - queue.since > _PATIENCE_SECONDS:
            queue.fail("OVERLOADED")
            return
        if later := self._waiting.get(ledger_id):
            queue.steps += later.steps
        self._waiting[ledger_id] = queue
