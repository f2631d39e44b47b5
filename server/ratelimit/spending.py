"""Charging a call to all of its limits, or to none.

The four operations here work on ledgers in memory and never wait. A limiter loads and stores the ledgers.
"""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from server.ratelimit.status import Holder, RateLimitStatus
from server.ratelimit.storage import STORAGE, Ledger
from server.ratelimit.windows import UNLIMITED, Attempts, Balance, CalendarWindow, Credits, Window


class Overage(NamedTuple):
    """A plan's quota that lets calls past. It counts only the units that it includes."""

    quota: Window
    credits: Credits | None
    """What pays for the units past it. With None, they are billed afterwards."""


class Allowance(NamedTuple):
    """The limits of one key, member or organization, and the ledger that counts them."""

    ledger_id: str
    windows: Sequence[Window]
    holder: Holder | None = None
    organization_id: str | None = None
    is_durable: bool = False
    """Whether the counts of its quotas and credits are also saved to MongoDB, to outlast their store."""
    overage: Overage | None = None
    """If set, that quota is among `windows` with no limit."""
    charged_at: float = 0.0
    """Set in a refund that also gives units back to the quotas of that day and month."""

    def applying_to(self, targets: Collection[str | None]) -> "Allowance":
        """The same ledger, with only the windows whose `appliesTo` is among `targets`."""
        for window in self.windows:
            if window.applies_to not in targets:
                windows = [each for each in self.windows if each.applies_to in targets]
                is_durable = self.is_durable and any(each.is_quota for each in windows)
                overage = self.overage if self.overage and self.overage.quota.applies_to in targets else None
                return Allowance(
                    self.ledger_id, windows, self.holder, self.organization_id, is_durable, overage
                )
        return self


Allowances = Sequence[Allowance]
"""The allowances that one call is charged to. At least one of them has a window.

Where there are several, the last is the organization's, or else the key's, even if it has no windows.
Its ledger is the *root*, through which processes agree on the others.
"""


class Share(NamedTuple):
    """Units, and the allowances that they are charged or refunded to."""

    allowances: Allowances
    units: int


Ledgers = Mapping[str, Ledger]
Operation = Callable[[Ledgers, Allowances, int], RateLimitStatus]


def spend(ledgers: Ledgers, allowances: Allowances, cost: int) -> RateLimitStatus:
    """Charge `cost` to every window, or refuse and charge none. Only an overdrawn window refuses 0."""
    STORAGE.now = time.time()
    if allowances[-1].overage:
        return _with_overage(_spend, ledgers, allowances, cost)
    return _spend(ledgers, allowances, cost)


def _spend(ledgers: Ledgers, allowances: Allowances, cost: int) -> RateLimitStatus:
    # Tested first, because a fixed window counts the hits that it refuses.
    ample = _tightest_if_ample(ledgers, allowances, cost)
    if ample is None and (refusal := _refusal(ledgers, allowances, cost)):
        return refusal
    if cost:
        for allowance in allowances:
            STORAGE.ledger = ledgers[allowance.ledger_id]
            for window in allowance.windows:
                window.limiter.hit(window, cost=cost)
    if ample is None:
        return _tightest(ledgers, allowances)
    STORAGE.ledger, window, holder = ample
    return _status(window, holder)


def overdraw(ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    """Charge `units` to every window, whether or not they fit."""
    STORAGE.now = time.time()
    if allowances[-1].overage:
        return _with_overage(_overdraw, ledgers, allowances, units)
    return _overdraw(ledgers, allowances, units)


def _overdraw(ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    unlimited = [each._replace(windows=[w.without_limit() for w in each.windows]) for each in allowances]
    _spend(ledgers, unlimited, units)
    return _tightest(ledgers, allowances)


def refund(ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    """Give `units` back, to one of the shares that `refunds` lists."""
    STORAGE.now = time.time()
    for allowance in allowances:
        STORAGE.ledger = ledgers[allowance.ledger_id]
        for window in allowance.windows:
            if isinstance(window, Balance):
                STORAGE.move_balance(window.name, refunded=units)
            elif isinstance(window, Attempts):
                STORAGE.release_entry(window.key_for(), units)
            elif (
                isinstance(window, CalendarWindow) and STORAGE.now < window.period_at(allowance.charged_at)[1]
            ):
                STORAGE.refund(window.key_for(), units)
    return _tightest(ledgers, allowances)


def look(ledgers: Ledgers, allowances: Allowances, _: int) -> RateLimitStatus:
    """Return the status of the tightest window, and charge nothing."""
    if allowances[-1].overage:
        return overdraw(ledgers, allowances, 0)
    STORAGE.now = time.time()
    return _tightest(ledgers, allowances)


def refunds(allowances: Allowances, units: int, status: RateLimitStatus) -> list[Share]:
    """Return what to give back if the server fails the call that this charge was for.

    Windows that time refills keep their count. A quota with overage does not, since the customer would then
    pay for the server's fault.
    """
    plan = allowances[-1]
    if plan.overage is None:
        return [Share(allowances, units)] if units and _has_balance(allowances) else []
    limited, included, paid = _shares(allowances, units, status.past_quota, status.charged_at)
    due = [included, *(each for each in (limited, paid) if _has_balance(each.allowances))]
    return [each for each in due if each.units]


def _has_balance(allowances: Allowances) -> bool:
    for allowance in allowances:
        for window in allowance.windows:
            if window.strategy == "balance":
                return True
    return False


def _with_overage(charge: Operation, ledgers: Ledgers, allowances: Allowances, units: int) -> RateLimitStatus:
    """Charge the quota what it still includes, the credits the rest, and every other limit all of it."""
    plan = allowances[-1]
    assert plan.overage is not None
    quota, credits = plan.overage
    STORAGE.ledger = ledgers[plan.ledger_id]
    left = max(quota.limiter.get_window_stats(quota)[1], 0)
    past = max(units - left, 0)
    limited, included, paid = _shares(allowances, units, past, STORAGE.now)
    due = [limited] if any(each.windows for each in limited.allowances) else []
    # While the quota includes the call, the credits have no say.
    due += [paid] if credits and (past or not left) else []
    refusals = [found for each in due if charge is _spend and (found := _refusal(ledgers, *each))]
    statuses = refusals or [charge(ledgers, *each) for each in (*due, included)]

    low = tuple(each for status in statuses for each in status.running_low)
    STORAGE.ledger = ledgers[plan.ledger_id]
    if (of_quota := _status(quota, plan.holder)).remaining <= quota.low_at:
        low += ((plan.ledger_id, of_quota),)
    shown = min(statuses, key=lambda status: (0 if refusals else status.remaining, -status.reset_at))
    return shown._replace(running_low=low, past_quota=past, charged_at=STORAGE.now)


def _shares(allowances: Allowances, units: int, past: int, charged_at: float) -> tuple[Share, Share, Share]:
    """Split a charge under a quota with overage: the other limits' share, the quota's, and the credits'."""
    *others, plan = allowances
    assert plan.overage is not None
    credits = plan.overage.credits
    windows = [each for each in plan.windows if not each.is_quota]
    quotas = [each for each in plan.windows if each.is_quota and not isinstance(each, Credits)]
    return (
        Share([*others, plan._replace(windows=windows, overage=None)], units),
        Share([plan._replace(windows=quotas, overage=None, charged_at=charged_at)], units - past),
        Share([plan._replace(windows=[credits] if credits else [], overage=None)], past),
    )


def _tightest_if_ample(
    ledgers: Ledgers, allowances: Allowances, cost: int
) -> tuple[Ledger, Window, Holder | None] | None:
    """The window with the least left, or None if `cost` would leave any window empty or low.

    Most calls are far from every limit. This spares them a test and a status for each window.
    """
    least = UNLIMITED
    tightest: tuple[Ledger, Window, Holder | None] | None = None
    for allowance in allowances:
        ledger = STORAGE.ledger = ledgers[allowance.ledger_id]
        for window in allowance.windows:
            left = window.limiter.get_window_stats(window)[1] - cost
            if left <= 0 or left <= window.low_at:
                return None
            # Of two with as much left, the longer is the one to wait for.
            if left < least or (tightest and left == least and window.multiples > tightest[1].multiples):
                least, tightest = left, (ledger, window, allowance.holder)
    return tightest


def _tightest(ledgers: Ledgers, allowances: Allowances) -> RateLimitStatus:
    tightest = None
    low: tuple[tuple[str, RateLimitStatus], ...] = ()
    for allowance in allowances:
        STORAGE.ledger = ledgers[allowance.ledger_id]
        for window in allowance.windows:
            status = _status(window, allowance.holder)
            if status.remaining <= window.low_at:
                low += ((allowance.ledger_id, status),)
            if tightest is None or status.is_tighter_than(tightest):
                tightest = status
    assert tightest is not None
    return tightest._replace(running_low=low) if low else tightest


def _refusal(ledgers: Ledgers, allowances: Allowances, cost: int) -> RateLimitStatus | None:
    """Of the windows that refuse `cost`, if any, the status of the one with the longest wait."""
    refusals = []
    for allowance in allowances:
        STORAGE.ledger = ledgers[allowance.ledger_id]
        for window in allowance.windows:
            if not window.limiter.test(window, cost=cost):
                refusals.append((allowance.ledger_id, _refused(window, allowance.holder, cost)))
    low = tuple(each for each in refusals if each[1].remaining <= each[1].window.low_at)
    longest = max((refused for _, refused in refusals), key=lambda refused: refused.reset_at, default=None)
    return longest._replace(running_low=low) if longest and low else longest


def _status(window: Window, holder: Holder | None) -> RateLimitStatus:
    reset_at, remaining = window.limiter.get_window_stats(window)
    if window.strategy == "balance":
        return RateLimitStatus(remaining, reset_at, window, holder)
    if remaining < 0:
        remaining = 0
    if remaining >= window.amount:
        reset_at = STORAGE.now + window.get_expiry()
    elif window.strategy == "sliding-window-counter":
        reset_at = STORAGE.sliding_room_at(window.key_for(), window.amount, window.multiples, remaining + 1)
    return RateLimitStatus(remaining, reset_at, window, holder)


def _refused(window: Window, holder: Holder | None, cost: int) -> RateLimitStatus:
    remaining, retry_at, *_ = _status(window, holder)
    if cost <= window.amount and window.strategy == "moving-window":
        retry_at = STORAGE.moving_room_at(window.key_for(), window.amount, cost)
    elif cost <= window.amount and window.strategy == "sliding-window-counter":
        retry_at = STORAGE.sliding_room_at(window.key_for(), window.amount, window.multiples, cost)
    return RateLimitStatus(remaining, retry_at, window, holder, allowed=False)
