"""One root ledger's part of a round: the waiting calls, charged to this process's copies."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

from server.ratelimit import spending
from server.ratelimit.refunds import OwedRefunds, Refund
from server.ratelimit.spending import Allowance, Allowances, Ledgers, has_balance
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.storage import Ledger, drop_lapsed
from server.store.ledgers import CLAIMED, StoredLedger, Swap

# A balance never lapses, but the store need not keep it: its checkpoint brings it back.
_LONGEST_KEPT_SECONDS = 800 * 86_400
_STAMP_SECONDS = 86_400


class Step(NamedTuple):
    """An operation that waits for its round."""

    operation: Callable[[Ledgers, Allowances, int], RateLimitStatus | None]
    allowances: Allowances
    units: int
    answer: asyncio.Future[Any]


class Draft(dict[str, Ledger]):
    """Working copies of the ledgers that a root's steps touch, by id. Each is parsed on first use."""

    def __init__(
        self, root: str, copy_of: Callable[[str], StoredLedger], restore: Callable[[str, Ledger], None]
    ) -> None:
        self.root = root
        self.results: list[RateLimitStatus | None] = []
        self.changed: list[Allowance] = []
        self.charges: list[Refund] = []
        """What the steps took from balances."""
        self.size = 0
        self._copy_of = copy_of
        self._restore = restore
        self._versions: dict[str, str] = {}
        self.__missing__(root)

    def __missing__(self, ledger_id: str) -> Ledger:
        copy = self._copy_of(ledger_id)
        ledger: Ledger = orjson.loads(copy.ledger)
        self._restore(ledger_id, ledger)
        self[ledger_id], self._versions[ledger_id] = ledger, copy.version
        self.size += 200 + len(copy.ledger)
        return ledger

    def pay(self, owed: OwedRefunds, stamp_name: str) -> None:
        stamp = self[self.root].get(stamp_name)
        for allowances, units in owed.due(stamp[1] if stamp else None):
            spending.refund(self, allowances, units)
            self.changed += allowances
        # A write, even with nothing due, keeps a round that is still on its way from being stored later.
        self.changed.append(Allowance(self.root, ()))

    def run(self, step: Step) -> None:
        status = step.operation(self, step.allowances, step.units)
        self.results.append(status)
        if step.units and (status is None or status.allowed):
            self.changed += step.allowances
            if step.operation is not spending.refund and has_balance(step.allowances):
                self.charges.append(Refund(step.allowances, step.units))

    def stamp(self, stamp_name: str, round_number: int) -> None:
        if has_balance(self.changed):
            self[self.root][stamp_name] = [time.time() + _STAMP_SECONDS, round_number]

    def as_swap(self, *, claim: bool) -> Swap:
        changed = {allowance.ledger_id for allowance in self.changed if allowance.windows}
        others = [self._swap(name, name in changed) for name in self if name != self.root]
        # Only a write ends a claim.
        root = self._swap(self.root, bool(self.changed) or self._versions[self.root].startswith(CLAIMED))
        return root._replace(claim=claim, others=others)

    def _swap(self, ledger_id: str, writes: bool) -> Swap:
        if not writes:
            return Swap(ledger_id, self._versions[ledger_id], None)
        ledger, now = self[ledger_id], time.time()
        drop_lapsed(ledger, now)
        lapses_at = max((counter[0] for counter in ledger.values()), default=now)
        kept_until = min(lapses_at, now + _LONGEST_KEPT_SECONDS)
        return Swap(ledger_id, self._versions[ledger_id], orjson.dumps(ledger), kept_until)
