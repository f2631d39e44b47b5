"""A key's windows and quota, as items that `limits` can count."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

from limits import RateLimitItemPerSecond
from limits.strategies import STRATEGIES, RateLimiter

from server.ratelimit.storage import STORAGE
from server.store.records import KeyRecord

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


# Keys mostly have the same few limits, and share one object for each.
_window = lru_cache(maxsize=4096)(Window)
_calendar_window = lru_cache(maxsize=4096)(CalendarWindow)


def windows_of(key: KeyRecord) -> tuple[Window, ...]:
    strategy = key.rate_limit_strategy
    windows: list[Window] = [
        _window(extra["max"], extra["time_window"] // 1000, strategy, extra["applies_to"])
        for extra in key.extra_windows
    ]
    if key.rate_limit_enabled:
        windows.append(_window(key.rate_limit_max, key.rate_limit_time_window // 1000, strategy, None))
    if key.quota:
        windows.append(_calendar_window(key.quota["max"], key.quota["period"], key.quota["applies_to"]))
    # Two windows of one name share a counter; the lower max comes last and wins.
    by_name = {window.name: window for window in sorted(windows, key=lambda window: -window.amount)}
    return tuple(by_name.values())


def ledger_id(key: KeyRecord) -> str:
    return f"{key.id}/{key.limits_epoch}"
