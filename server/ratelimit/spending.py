"""Charging a call to all of its limits, or to none.

The four operations here work on ledgers in memory and never wait. A limiter brings them the ledgers.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from server.ratelimit.status import Holder, RateLimitStatus
from server.ratelimit.storage import STORAGE, Ledger
from server.ratelimit.windows import Balance, Window


class Allowance(NamedTuple):
    """The limits of one key, member or organization, and the ledger that counts them."""

    ledger_id: str
    windows: Sequence[Window]
    holder: Holder | None = None
    organization_id: str | None = None


Allowances = Sequence[Allowance]
"""All that one call is charged to, with one window at least among them.

Where there are several, the last is the organization's, even if it has no windows. Its ledger is the
*root*, through which processes agree on the others.
"""

Ledgers = Mapping[str, Ledger]
Operation = Callable[[Ledgers, Allowances, int], RateLimitStatus]


def spend(ledgers: Ledgers, allowances: Allowances, cost: int) -> RateLimitStatus:
    """Charge `cost` to every window, or refuse and charge none. Only an overdrawn window refuses 0."""
    STORAGE.now = time.time()
    refusals = []
    # Tested first, because a fixed window counts the hits that it refuses.
    for ledger_id, windows, holder, _ in allowances:
        STORAGE.ledger = ledgers[ledger_id]
        for window in windows:
            if not window.limiter.test(window, cost=cost):
                refusals.append((ledger_id, _refused(window, holder, cost)))
    if refusals:
        low = tuple(each for each in refusals if each[1].remaining <= each[1].window.low_at)
        longest = max((refused for _, refused in refusals), key=lambda refused: refused.reset_at)
        return longest._replace(running_low=low) if low else longest
    if cost:
        for ledger_id, windows, _, _ in allowances:
            STORAGE.ledger = ledgers[ledger_id]
            for window in windows:
                window.limiter.hit(window, cost=cost)
    return _tightest(ledgers, allowances)


def overdraw(ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    """Charge `units` to every window, whether or not they fit."""
    unlimited = [each._replace(windows=[w.without_limit() for w in each.windows]) for each in allowances]
    spend(ledgers, unlimited, units)
    return _tightest(ledgers, allowances)


def refund(ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    """Give `units` back to the balances. Windows that time refills keep their count."""
    for allowance in allowances:
        STORAGE.ledger = ledgers[allowance.ledger_id]
        for window in allowance.windows:
            if isinstance(window, Balance):
                STORAGE.move_balance(window.name, refunded=units)
    return look(ledgers, allowances, 0)


def look(ledgers: Ledgers, allowances: Allowances, _: int) -> RateLimitStatus:
    """Return the status of the tightest window, and charge nothing."""
    STORAGE.now = time.time()
    return _tightest(ledgers, allowances)


def has_balance(allowances: Allowances) -> bool:
    return any(isinstance(window, Balance) for allowance in allowances for window in allowance.windows)


def _tightest(ledgers: Ledgers, allowances: Allowances) -> RateLimitStatus:
    tightest = None
    low: tuple[tuple[str, RateLimitStatus], ...] = ()
    for ledger_id, windows, holder, _ in allowances:
        STORAGE.ledger = ledgers[ledger_id]
        for window in windows:
            status = _status(window, holder)
            if status.remaining <= window.low_at:
                low += ((ledger_id, status),)
            if tightest is None or status.is_tighter_than(tightest):
                tightest = status
    assert tightest is not None
    return tightest._replace(running_low=low) if low else tightest


def _status(window: Window, holder: Holder | None) -> RateLimitStatus:
    reset_at, remaining = window.limiter.get_window_stats(window)
    if window.strategy == "balance":
        return RateLimitStatus(remaining, reset_at, window, holder)
    remaining = max(remaining, 0)
    if remaining >= window.amount:
        reset_at = STORAGE.now + window.get_expiry()
    elif window.strategy == "sliding-window-counter":
        reset_at = STORAGE.sliding_room_at(window.name, window.amount, window.multiples, remaining + 1)
    return RateLimitStatus(remaining, reset_at, window, holder)


def _refused(window: Window, holder: Holder | None, cost: int) -> RateLimitStatus:
    remaining, retry_at, *_ = _status(window, holder)
    if cost <= window.amount and window.strategy == "moving-window":
        retry_at = STORAGE.moving_room_at(window.name, window.amount, cost)
    elif cost <= window.amount and window.strategy == "sliding-window-counter":
        retry_at = STORAGE.sliding_room_at(window.name, window.amount, window.multiples, cost)
    return RateLimitStatus(remaining, retry_at, window, holder, allowed=False)
