"""A `limits` storage over one ledger: all the counters of a key, a member or an organization.

With those counters in one value, a call can be tested against every window and then charged to all
of them or none, which no stock storage offers. Each counter starts with the time at which it expires:

    fixed     [expires, count], and then what was refunded, if anything was
    moving    [expires, count, leaves, calls, leaves, calls, ...]   oldest first
    sliding   [expires, bucket_ends, previous_count, current_count]
    balance   [NEVER, charged, refunded]   both only grow, so of two copies the greater is the later
"""

import inspect
import math
from typing import Any

from limits.storage import MovingWindowSupport, SlidingWindowCounterSupport, Storage

Counter = list[Any]
Ledger = dict[str, Counter]

# The last day of the year 9999, in Unix seconds.
NEVER = 253_402_214_400

# Past this many entries, a moving window rounds times up to a thousandth of its length to bound its size.
_EXACT_ENTRIES = 1000


class LedgerStorage(Storage, MovingWindowSupport, SlidingWindowCounterSupport):
    STORAGE_SCHEME = None

    def __init__(self) -> None:
        super().__init__()
        self.ledger: Ledger = {}
        self.now = 0.0
        # limits wraps these to translate a store's errors, and a ledger has none.
        for name in ("incr", "get"):
            setattr(self, name, inspect.unwrap(getattr(LedgerStorage, name)).__get__(self))

    @property
    def base_exceptions(self) -> tuple[type[Exception], ...]:
        return ()

    def check(self) -> bool:
        return True

    def reset(self) -> int:
        count = len(self.ledger)
        self.ledger.clear()
        return count

    def clear(self, key: str) -> None:
        self.ledger.pop(key, None)

    def _live(self, key: str) -> Counter | None:
        counter = self.ledger.get(key)
        return counter if counter and counter[0] > self.now else None

    def incr(self, key: str, expiry: float, amount: int = 1) -> int:
        counter = self.ledger.get(key)
        if not counter or counter[0] <= self.now:
            counter = self.ledger[key] = [self.now + expiry, 0]
        count: int = counter[1] + amount
        counter[1] = count
        return count

    def get(self, key: str) -> int:
        counter = self._live(key)
        return int(counter[1] - sum(counter[2:])) if counter else 0

    def refund(self, key: str, units: int) -> None:
        """Take `units` off a fixed window. Its count must only grow, or a merge would undo this."""
        if counter := self._live(key):
            counter[2:] = [min(sum(counter[2:]) + units, counter[1])]

    def get_expiry(self, key: str) -> float:
        return float(counter[0]) if (counter := self._live(key)) else self.now

    def spent(self, key: str) -> int:
        _, charged, refunded = self.ledger.get(key) or (NEVER, 0, 0)
        return int(charged - refunded)

    def move_balance(self, key: str, *, charged: int = 0, refunded: int = 0) -> None:
        counter = self.ledger.setdefault(key, [NEVER, 0, 0])
        counter[1] += charged
        counter[2] = min(counter[2] + refunded, counter[1])

    def _moving(self, key: str) -> Counter:
        counter = self._live(key) or [0.0, 0]
        gone = 2
        while gone < len(counter) and counter[gone] <= self.now:
            counter[1] -= counter[gone + 1]
            gone += 2
        del counter[2:gone]
        return counter

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        counter = self._moving(key)
        if counter[1] + amount > limit:
            return False
        leaves = self.now + expiry
        if len(counter) >= 2 + 2 * _EXACT_ENTRIES:
            grain = expiry / _EXACT_ENTRIES
            leaves = math.ceil(leaves / grain) * grain
        if leaves <= counter[0]:
            counter[-1] += amount
        else:
            counter += (leaves, amount)
            counter[0] = leaves
        counter[1] += amount
        self.ledger[key] = counter
        return True

    def release_entry(self, key: str, units: int) -> None:
        """Take the newest `units` out of a moving window. Only for one that is never merged."""
        counter = self._moving(key)
        for at in range(len(counter) - 1, 2, -2):
            taken = min(units, counter[at])
            counter[at] -= taken
            counter[1] -= taken
            units -= taken

    def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        counter = self._moving(key)
        return (counter[2] - expiry if counter[1] else self.now), counter[1]

    def moving_room_at(self, key: str, limit: int, amount: int) -> float:
        counter = self._moving(key)
        count, at = counter[1], self.now
        for leaves, calls in zip(counter[2::2], counter[3::2], strict=True):
            if count + amount <= limit:
                break
            count, at = count - calls, leaves
        return at

    def _sliding(self, key: str, expiry: int) -> Counter:
        # Buckets start at the first call, not on the clock: a first burst then never straddles two.
        counter = self._live(key) or [0.0, self.now + expiry, 0, 0]
        if counter[1] <= self.now:
            counter[1:] = counter[1] + expiry, counter[3], 0
        return counter

    def acquire_sliding_window_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        counter = self._sliding(key, expiry)
        _, ends, previous, current = counter
        if math.floor(previous * (ends - self.now) / expiry + current) + amount > limit:
            return False
        self.ledger[key] = [ends + expiry, ends, previous, current + amount]
        return True

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        _, ends, previous, current = self._sliding(key, expiry)
        return previous, ends - self.now, current, ends - self.now + expiry

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        self.clear(key)

    def sliding_room_at(self, key: str, limit: int, expiry: int, amount: int) -> float:
        """Return the time at which `amount` more calls fit a sliding window.

        `limits` reports when the count next drops, which may be too early for a retry.
        """
        _, ends, previous, current = self._sliding(key, expiry)
        must_fall_under = limit - amount + 1
        if current < must_fall_under:
            at = ends - (must_fall_under - current) * expiry / previous
        else:
            at = ends + expiry - must_fall_under * expiry / current
        return float(at) + 0.001


def merge(ledger: Ledger, other: Ledger) -> None:
    """Copy each counter of `other` into `ledger`, unless `ledger` has a later state of it."""
    for name, counter in other.items():
        if counter > ledger.get(name, []):
            ledger[name] = counter.copy()


def drop_expired(ledger: Ledger, now: float) -> float:
    """Drop the counters that have expired, and return the time at which the last of the rest expires."""
    last = now
    for name, counter in [*ledger.items()]:
        if counter[0] <= now:
            del ledger[name]
        elif counter[0] > last:
            last = counter[0]
    return last


# Used only between two awaits, by the event loop's thread.
STORAGE = LedgerStorage()
