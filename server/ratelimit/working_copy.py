"""One root ledger's part of a batch: the waiting calls, charged to this process's copies."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import orjson

from server.bounded import BoundedDict
from server.ratelimit import spending
from server.ratelimit.backends.base import MISSING, PRIORITY, StoredLedger, Swap
from server.ratelimit.checkpoints import Checkpoints
from server.ratelimit.refunds import OwedRefunds
from server.ratelimit.spending import Allowance, Allowances, Ledgers, Share
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.storage import Ledger, drop_expired

# A balance never expires, but the store need not keep it: its checkpoint brings it back.
_LONGEST_KEPT_SECONDS = 800 * 86_400
_STAMP_SECONDS = 86_400


class Step(NamedTuple):
    """An operation that waits for its batch."""

    operation: Callable[[Ledgers, Allowances, int], RateLimitStatus | None]
    allowances: Allowances
    units: int
    answer: asyncio.Future[Any]


class WorkingCopy(dict[str, Ledger]):
    """Working copies of the ledgers that a root's steps touch, by id. Each is parsed on first use."""

    def __init__(self, root: str, copies: BoundedDict[StoredLedger], checkpoints: Checkpoints) -> None:
        self.root = root
        self.results: list[RateLimitStatus | None] = []
        self.changed: dict[str, Allowance] = {}
        self.charges: list[Share] | None = None
        """What can be refunded of the steps' charges. None if that is nothing, and no refund was paid."""
        self.size = 0
        self._copies = copies
        self._checkpoints = checkpoints
        self._versions: dict[str, str] = {}
        self._organization_id: str | None = None
        self.__missing__(root)

    def __missing__(self, ledger_id: str) -> Ledger:
        self._versions[ledger_id], text = self._copies.get(ledger_id, MISSING)
        ledger: Ledger = orjson.loads(text)
        self[ledger_id] = ledger
        self._checkpoints.restore(ledger_id, ledger)
        self.size += 200 + len(text)
        return ledger

    def pay(self, owed: OwedRefunds, stamp_name: str) -> None:
        stamp = self[self.root].get(stamp_name)
        # Write even if nothing is due: the new version keeps a delayed batch from being stored later.
        self.changed[self.root] = Allowance(self.root, ())
        for allowances, units in owed.due(stamp[1] if stamp else None):
            spending.refund(self, allowances, units)
            self._note_change(spending.refund, allowances, units, None)

    def run(self, step: Step) -> None:
        operation, allowances, units, _ = step
        status = operation(self, allowances, units)
        self.results.append(status)
        self._organization_id = allowances[-1].organization_id
        if units and (status is None or status.allowed):
            self._note_change(operation, allowances, units, status)

    def _note_change(
        self, operation: object, allowances: Allowances, units: int, status: RateLimitStatus | None
    ) -> None:
        for allowance in allowances:
            if allowance.is_durable or allowance.ledger_id not in self.changed:
                self.changed[allowance.ledger_id] = allowance
        if operation is spending.refund:
            self.charges = self.charges or []
        elif status and (refundable := spending.refunds(allowances, units, status)):
            self.charges = self.charges or []
            self.charges += refundable

    def as_swap(self, stamp_name: str, batch_number: int, *, asks_priority: bool) -> Swap:
        now, root, changed = time.time(), self.root, self.changed
        if self.charges is not None:
            self[root][stamp_name] = [now + _STAMP_SECONDS, batch_number]
        others = [self._swap(name, name in changed, now) for name in self if name != root]
        # Only a write clears the priority flag.
        swap = self._swap(
            root, bool(changed) or self._versions[root].startswith(PRIORITY), now, asks_priority, others
        )
        return swap if self._organization_id == root else swap._replace(former_root=self._organization_id)

    def _swap(
        self,
        ledger_id: str,
        writes: bool,
        now: float,
        asks_priority: bool = False,
        others: Sequence[Swap] = (),
    ) -> Swap:
        if not writes:
            return Swap(ledger_id, self._versions[ledger_id], None, 0.0, asks_priority, others)
        ledger = self[ledger_id]
        kept_until = min(drop_expired(ledger, now), now + _LONGEST_KEPT_SECONDS)
        return Swap(
            ledger_id, self._versions[ledger_id], orjson.dumps(ledger), kept_until, asks_priority, others
        )
