"""What is left of a limit, and the 429 for one that is used up."""

import math
import time
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from schemas.base import format_time
from schemas.errors import ERRORS, ApiError
from server.ratelimit.windows import Credits, Window

Holder = Literal["key", "owner", "organization", "token"]

_WORDS: dict[Holder | None, tuple[str, str]] = {
    "key": ("This key", "ask an admin to raise it"),
    "owner": ("The key's owner", "ask an admin to raise it"),
    "organization": ("This organization's plan", "move to a larger plan"),
    "token": ("This token", "get a new one"),
}


class RateLimitStatus(NamedTuple):
    """What is left in one window. After a refusal, `reset_at` is when a retry succeeds."""

    remaining: int
    """Below zero only for a balance that is overdrawn."""
    reset_at: float
    window: Window
    holder: Holder | None
    allowed: bool = True
    running_low: tuple[tuple[str, "RateLimitStatus"], ...] = ()
    """The ledger id and status of each of the call's quotas that is running low."""
    past_quota: int = 0
    """How many of the units were past a quota with overage."""
    charged_at: float = 0.0
    """When such a quota was charged."""

    def is_tighter_than(self, other: "RateLimitStatus") -> bool:
        return (self.remaining, other.reset_at) < (other.remaining, self.reset_at)

    def details(self) -> dict[str, Any]:
        """The `data` of a 429. A balance has no time at which a retry would succeed."""
        details: dict[str, Any] = {"limit": self.window.amount, "remaining": max(self.remaining, 0)}
        if self.holder:
            details["limitedBy"] = self.holder
        if self.window.refills:
            now = time.time()
            reset_at = datetime.fromtimestamp(math.ceil(self.reset_at * 1000) / 1000, UTC)
            details["windowSeconds"] = self.window.seconds_at(now)
            details["resetAt"] = format_time(reset_at)
            details["retryAfterSeconds"] = max(1, math.ceil(self.reset_at - now))
        return details

    def refusal(self, cost: int = 1) -> ApiError:
        window, details = self.window, self.details()
        if isinstance(window, Credits):
            message = f"This call costs {cost}, and the organization has {self.remaining} credits. Add more."
            return ApiError("CREDITS_EXHAUSTED", message, **details)
        who, advice = _WORDS[self.holder]
        calls = f"{window.amount} calls" + (f" of {window.applies_to}" if window.applies_to else "")
        wait = details.get("retryAfterSeconds")
        if cost > window.amount:
            message = f"{who} allows {calls}, so a cost of {cost} never fits. {advice.capitalize()}."
        elif wait is None:
            message = f"{who} allows {calls} in all, and they are used up. {advice.capitalize()}."
        elif window.is_quota:
            message = f"{who} has a quota of {calls}, which is used up. Retry in {wait} s, or {advice}."
        else:
            message = f"{who} allows {calls} in {details['windowSeconds']} s. Retry in {wait} s."
        error = ApiError("QUOTA_EXCEEDED" if window.is_quota else "RATE_LIMIT_EXCEEDED", message, **details)
        if wait is None:
            error.kind = ERRORS[error.reason]._replace(retry_strategy="no_retry")
        return error
