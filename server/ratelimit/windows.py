"""Windows and quotas, as items that `limits` can count."""

from datetime import UTC, datetime, timedelta

from limits import RateLimitItemPerSecond
from limits.strategies import STRATEGIES, RateLimiter

from server.ratelimit.storage import STORAGE

_LIMITERS: dict[str, RateLimiter] = {name: strategy(STORAGE) for name, strategy in STRATEGIES.items()}
_DAY = 86_400


class Window(RateLimitItemPerSecond):
    __slots__ = ("applies_to", "limiter", "name", "strategy")

    is_quota = False

    def __init__(self, amount: int, seconds: int, strategy: str, applies_to: str | None) -> None:
        super().__init__(amount, seconds)
        self.strategy = strategy
        self.limiter = _LIMITERS[strategy]
        self.applies_to = applies_to
        # The amount is not in the name, so that a new max keeps the count.
        self.name = f"{strategy}/{seconds}/{applies_to or ''}"

    def key_for(self, *identifiers: bytes | str | int | float) -> str:
        return self.name

    def get_expiry(self) -> int:
        return self.multiples

    def seconds_at(self, moment: float) -> int:
        return self.multiples


class CalendarWindow(Window):
    """A quota: a fixed window that ends with the UTC day or month."""

    __slots__ = ("period",)

    is_quota = True

    def __init__(self, amount: int, period: str, applies_to: str | None) -> None:
        super().__init__(amount, _DAY if period == "day" else 31 * _DAY, "fixed-window", applies_to)
        self.period = period
        self.name = f"quota/{period}/{applies_to or ''}"

    def get_expiry(self) -> float:  # type: ignore[override]
        return period_around(self.period, STORAGE.now)[1] - STORAGE.now

    def seconds_at(self, moment: float) -> int:
        start, end = period_around(self.period, moment)
        return end - start


def period_around(period: str, moment: float) -> tuple[int, int]:
    """The start and end of the UTC day or month, in Unix seconds."""
    midnight = int(moment // _DAY * _DAY)
    if period == "day":
        return midnight, midnight + _DAY
    first = datetime.fromtimestamp(midnight, UTC).replace(day=1)
    return int(first.timestamp()), int((first + timedelta(days=31)).replace(day=1).timestamp())
