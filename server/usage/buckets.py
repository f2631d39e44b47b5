"""The hours, days and months of the UTC calendar that usage reports sum by."""

from datetime import UTC, datetime

from server.ratelimit.periods import period_around
from server.usage.tally import HOUR

_LATEST = datetime(9999, 1, 1, tzinfo=UTC)


def bucket_around(moment: datetime, interval: str) -> tuple[datetime, datetime]:
    seconds = int(min(moment, _LATEST).timestamp())
    hour = seconds // HOUR * HOUR
    start, end = (hour, hour + HOUR) if interval == "hour" else period_around(interval, seconds)
    return datetime.fromtimestamp(start, UTC), datetime.fromtimestamp(end, UTC)


def report_start(since: datetime, interval: str) -> datetime:
    """Return `since` if it is on a quarter hour, and otherwise the start of its bucket.

    Every time zone's midnight is on one. Rounded down, it would share hours with the period before.
    """
    return since if since.timestamp() % (HOUR // 4) == 0 else bucket_around(since, interval)[0]
