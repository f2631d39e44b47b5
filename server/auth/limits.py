"""The limits that a stored key has, as windows to count in."""

from functools import lru_cache

from server.auth.records import KeyRecord
from server.ratelimit.windows import CalendarWindow, Window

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
