"""The kinds of limit: windows and quotas, which `limits` counts, and balances, which never refill."""

import copy
from typing import Protocol

from limits import RateLimitItemPerSecond
from limits.strategies import STRATEGIES, FixedWindowRateLimiter

from server.ratelimit.periods import CALENDAR, DAY, Anchor, period_around
from server.ratelimit.storage import NEVER, STORAGE

UNLIMITED = 10**18

QUOTA_NAMES = ("quota/", "credits")
"""What the names of the counters of quotas and credits start with."""

BESIDE = "@"
"""Added to the name of a counter that stands in for one which another clock wrote."""

_SKEW_SECONDS = 60
_LOW_FRACTION = 5


class Strategy(Protocol):
    """What we use of a `limits` strategy."""

    def test(self, item: "Window", /, *, cost: int) -> bool: ...

    def hit(self, item: "Window", /, *, cost: int) -> bool: ...

    def get_window_stats(self, item: "Window", /) -> tuple[float, int]: ...


class _FixedWindowStrategy(FixedWindowRateLimiter):
    def get_window_stats(self, item: "Window", /) -> tuple[float, int]:  # type: ignore[override]
        """Return the window's end and what is left, which may be negative. limits reads the counter twice."""
        counter = STORAGE.ledger.get(item.key_for())
        if not counter or counter[0] <= STORAGE.now:
            return STORAGE.now, item.amount
        return counter[0], item.amount - counter[1] + (counter[2] if len(counter) > 2 else 0)


class _BalanceStrategy:
    """Counts as a fixed window that never ends would, less what was refunded."""

    def test(self, item: "Window", /, *, cost: int) -> bool:
        return STORAGE.spent(item.name) + cost <= item.amount

    def hit(self, item: "Window", /, *, cost: int) -> bool:
        STORAGE.move_balance(item.name, charged=cost)
        return True

    def get_window_stats(self, item: "Window", /) -> tuple[float, int]:
        return NEVER, item.amount - STORAGE.spent(item.name)


_STRATEGIES: dict[str, Strategy] = {name: strategy(STORAGE) for name, strategy in STRATEGIES.items()}
_STRATEGIES["fixed-window"] = _FixedWindowStrategy(STORAGE)
_STRATEGIES["balance"] = _BalanceStrategy()


class Window(RateLimitItemPerSecond):
    """So many units in so many seconds, for the procedures that `applies_to` names, or for all."""

    __slots__ = ("_judged_at", "_latest_end", "applies_to", "limiter", "low_at", "name", "strategy")

    is_quota = False
    refills = True

    def __init__(self, amount: int, seconds: int, strategy: str, applies_to: str | None) -> None:
        super().__init__(amount, seconds)
        self.strategy = strategy
        self.limiter = _STRATEGIES[strategy]
        self.applies_to = applies_to
        # The amount is not in the name, so that a new max keeps the count.
        self.name = f"{strategy}/{seconds}/{applies_to or ''}"
        self.low_at = amount // _LOW_FRACTION if self.is_quota else -1
        """With this much or less left, it is running low. Only a quota ever is."""
        self._judged_at = self._latest_end = 0.0

    def key_for(self, *identifiers: bytes | str | int | float) -> str:
        """Return the name of this window's counter in the current ledger.

        A counter that ends later than this window could was written by a clock that disagrees with ours.
        Either clock may be the wrong one, so that counter is left as it is, and we count beside it.
        """
        name = self.name
        while counter := STORAGE.ledger.get(name):
            # The latest end only grows with time, so an earlier answer clears most counters.
            if counter[0] > self._latest_end or STORAGE.now < self._judged_at:
                self._judged_at, self._latest_end = STORAGE.now, self.latest_end()
            if counter[0] <= self._latest_end:
                break
            name += BESIDE
        return name

    def latest_end(self) -> float:
        # A sliding window's counter lasts for two windows.
        return STORAGE.now + _SKEW_SECONDS + 2 * self.multiples

    def get_expiry(self) -> int:
        return self.multiples

    def seconds_at(self, moment: float) -> int:
        return self.multiples

    def without_limit(self) -> "Window":
        """A window on the same counter that refuses nothing."""
        twin = copy.copy(self)
        twin.amount = UNLIMITED
        return twin

    def in_epoch(self, epoch: int) -> "Window":
        """The same limit on the counter of that epoch, so that raising the epoch refills it."""
        twin = copy.copy(self)
        twin.name += f"#{epoch}"
        return twin


class CalendarWindow(Window):
    """A quota: a fixed window that ends with the UTC day, or with the month."""

    __slots__ = ("_last_period", "anchor", "period")

    is_quota = True

    def __init__(self, amount: int, period: str, applies_to: str | None, anchor: Anchor = CALENDAR) -> None:
        super().__init__(amount, DAY if period == "day" else 31 * DAY, "fixed-window", applies_to)
        self.period = period
        self.anchor = anchor
        self._last_period = 0, 0
        self.name = f"quota/{period}/{applies_to or ''}"
        if period == "month" and anchor != CALENDAR:
            self.name += f"/{anchor.day}/{anchor.hour}"

    def period_at(self, moment: float) -> tuple[int, int]:
        if not self._last_period[0] <= moment < self._last_period[1]:
            self._last_period = period_around(self.period, moment, self.anchor)
        return self._last_period

    def get_expiry(self) -> float:  # type: ignore[override]
        return self.period_at(STORAGE.now)[1] - STORAGE.now

    def latest_end(self) -> float:
        return self.period_at(STORAGE.now + _SKEW_SECONDS)[1] + _SKEW_SECONDS

    def seconds_at(self, moment: float) -> int:
        start, end = self.period_at(moment)
        return end - start


class Balance(Window):
    """A lifetime quota. Time does not refill it, and a call that the server fails is refunded."""

    __slots__ = ()

    is_quota = True
    refills = False

    def __init__(self, amount: int, applies_to: str | None) -> None:
        super().__init__(amount, NEVER, "balance", applies_to)
        self.name = f"quota/lifetime/{applies_to or ''}"

    def latest_end(self) -> float:
        return NEVER

    def seconds_at(self, moment: float) -> int:
        return 0


class Credits(Balance):
    """An organization's prepaid units. `amount` is all that it was ever granted, which a grant raises."""

    __slots__ = ()

    def __init__(self, granted: int, after_last_grant: int | None = None) -> None:
        super().__init__(granted, None)
        self.name = "credits"
        if after_last_grant is not None:
            self.low_at = max(after_last_grant, 0) // _LOW_FRACTION


class Attempts(Window):
    """A throttle's moving window. Unlike a rate limit's, it takes refunds."""

    __slots__ = ()

    def __init__(self, amount: int, seconds: int) -> None:
        super().__init__(amount, seconds, "moving-window", None)


class TokenBudget(Window):
    """All that a token may spend: a window that outlasts any token, so that its counter expires."""

    __slots__ = ()

    is_quota = True
    refills = False

    def __init__(self, amount: int) -> None:
        super().__init__(amount, 2 * 3600, "fixed-window", None)
        # An admin is not told when a visitor's token runs low.
        self.low_at = -UNLIMITED
