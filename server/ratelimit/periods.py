"""The days and months that quotas and statements count by."""

from calendar import monthrange
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

_HOUR = 3600
DAY = 24 * _HOUR


class Anchor(NamedTuple):
    """The day and the hour, in UTC, at which a month starts. A shorter month uses its last day."""

    day: int
    hour: int


CALENDAR = Anchor(1, 0)


def anchor_of(moment: datetime | None) -> Anchor:
    return Anchor(moment.day, moment.hour) if moment else CALENDAR


def period_around(period: str, moment: float, anchor: Anchor = CALENDAR) -> tuple[int, int]:
    """Return the start and end, in Unix seconds, of the UTC day or the anchored month that holds `moment`."""
    return _period_of_hour(period, int(moment // _HOUR) * _HOUR, anchor)


@lru_cache(maxsize=2048)
def _period_of_hour(period: str, hour: int, anchor: Anchor) -> tuple[int, int]:
    if period == "day":
        midnight = hour // DAY * DAY
        return midnight, midnight + DAY
    date = datetime.fromtimestamp(hour, UTC)
    month = date.year * 12 + date.month - 1
    if hour < _start_in(month, anchor):
        month -= 1
    return _start_in(month, anchor), _start_in(month + 1, anchor)


def _start_in(months_since_year_0: int, anchor: Anchor) -> int:
    year, month = months_since_year_0 // 12, months_since_year_0 % 12 + 1
    day = min(anchor.day, monthrange(year, month)[1])
    return int(datetime(year, month, day, anchor.hour, tzinfo=UTC).timestamp())
