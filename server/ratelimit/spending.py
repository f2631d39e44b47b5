"""Charging a call to all of its windows, or to none."""

import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple, Protocol

from schemas.base import format_time
from schemas.errors import ApiError
from server.ratelimit.storage import STORAGE, Ledger
from server.ratelimit.windows import Window


class RateLimitStatus(NamedTuple):
    """Where a key stands in its tightest window. After a refusal, `reset_at` is when a retry succeeds."""

    remaining: int
    reset_at: float
    window: Window
    allowed: bool = True

    def is_tighter_than(self, other: "RateLimitStatus") -> bool:
        return (self.remaining, other.reset_at) < (other.remaining, self.reset_at)

    def refusal(self, cost: int = 1) -> ApiError:
        now = time.time()
        window = self.window
        seconds = window.seconds_at(now)
        wait = max(1, math.ceil(self.reset_at - now))
        calls = f"{window.amount} calls" + (f" of {window.applies_to}" if window.applies_to else "")
        if cost > window.amount:
            message = f"A cost of {cost} never fits this key's limit of {calls}. Ask an admin to raise it."
        elif window.is_quota:
            message = (
                f"This key's quota of {calls} is used up. Retry in {wait} s, or ask an admin to raise it."
            )
        else:
            message = f"This key allows {calls} in {seconds} s. Retry in {wait} s."
        return ApiError(
            "QUOTA_EXCEEDED" if window.is_quota else "RATE_LIMIT_EXCEEDED",
            message,
            limit=window.amount,
            remaining=self.remaining,
            windowSeconds=seconds,
            resetAt=format_time(datetime.fromtimestamp(math.ceil(self.reset_at * 1000) / 1000, UTC)),
            retryAfterSeconds=wait,
        )


class Limiter(Protocol):
    async def spend(self, ledger_id: str, windows: Sequence[Window], cost: int) -> RateLimitStatus:
        """Charge `cost` to every one of `windows`, or refuse and charge none. A cost of 0 only looks."""

    async def ping(self) -> None:
        """Refuse with 503 unless the counters can be reached."""


def spend(ledger: Ledger, windows: Sequence[Window], cost: int) -> RateLimitStatus:
    STORAGE.ledger = ledger
    STORAGE.now = time.time()
    if cost:
        # Tested first, because a fixed window counts the hits that it refuses.
        for window in windows:
            if not window.limiter.test(window, cost=cost):
                return _longest_refusal(windows, cost)
        for window in windows:
            window.limiter.hit(window, cost=cost)
    tightest = _status(windows[0])
    for window in windows[1:]:
        status = _status(window)
        if status.is_tighter_than(tightest):
            tightest = status
    return tightest


def _status(window: Window) -> RateLimitStatus:
    reset_at, remaining = window.limiter.get_window_stats(window)
    if remaining >= window.amount:
        reset_at = STORAGE.now + window.get_expiry()
    elif window.strategy == "sliding-window-counter":
        reset_at = STORAGE.sliding_room_at(
            window.name, window.amount, window.multiples, max(remaining, 0) + 1
        )
    return RateLimitStatus(max(remaining, 0), reset_at, window)


def _longest_refusal(windows: Sequence[Window], cost: int) -> RateLimitStatus:
    refusals = [_refused(window, cost) for window in windows if not window.limiter.test(window, cost=cost)]
    return max(refusals, key=lambda refused: refused.reset_at)


def _refused(window: Window, cost: int) -> RateLimitStatus:
    remaining, retry_at, *_ = _status(window)
    if cost <= window.amount and window.strategy == "moving-window":
        retry_at = STORAGE.moving_room_at(window.name, window.amount, cost)
    elif cost <= window.amount and window.strategy == "sliding-window-counter":
        retry_at = STORAGE.sliding_room_at(window.name, window.amount, window.multiples, cost)
    return RateLimitStatus(remaining, retry_at, window, allowed=False)
