"""A cell as one moment. What could mean two is refused, with the flag that settles it."""

import contextlib
import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

from tenantrpc.cli.keys.key_file.summary import shown

_CLOCK = re.compile(
    r"(?:T|,? (?:at )?)(?P<hour>\d{1,2})(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?P<utc>Z|UTC|GMT)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?(?: UTC| \(.*\))?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_WITHOUT_DOUBT = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def read_time(cell: Any, zone: tzinfo | None, date_order: str | None) -> datetime:
    written = " ".join(str(cell).split())
    try:
        return _in_zone(_as_written(written, date_order), zone).astimezone(UTC)
    except _Unclear as error:
        raise ValueError(f"'{shown(written)}' {error}") from None
    except (ValueError, OverflowError):
        raise ValueError(
            "This is not a time that exists or can be read. Write 2030-01-31T09:00:00Z"
        ) from None


class _Unclear(Exception):
    pass


def _as_written(written: str, date_order: str | None) -> datetime:
    if found := re.fullmatch(r"([0-9]+)(\.[0-9]+)?", written):
        unit = {10: "seconds", 13: "milliseconds"}.get(len(found[1]))
        if unit is None:
            raise _Unclear("is not Unix seconds or milliseconds. Write it as 2030-01-31T09:00:00Z")
        return datetime.fromtimestamp(0, UTC) + timedelta(**{unit: float(written)})
    clock = _CLOCK.search(written)
    day = _date(written[: clock.start()] if clock else written, date_order)
    if clock is None:
        return datetime.fromisoformat(day.isoformat())
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"].upper() == "PM" else 0)
    offset = clock["offset"] or ("Z" if clock["utc"] else "")
    return datetime.fromisoformat(f"{day}T{hour:02}{clock['rest']}{offset}")


def _date(written: str, order: str | None) -> date:
    spaced = " ".join(re.split(r"[\s/.,-]+", _WEEKDAY.sub("", written))).strip()
    if re.fullmatch(r"\d\d? (\d\d?|[A-Za-z]+) \d\d", spaced):
        raise _Unclear("has a year of two digits. Write all four")
    if found := re.fullmatch(r"(\d\d?) (\d\d?) (\d{4})", spaced):
        first, second, year = map(int, found.groups())
        if order is None and first != second and max(first, second) <= 12:
            raise _Unclear("could have the day or the month first. Pass --date-order dmy or mdy")
        day_first = order == "dmy" if order else first > 12
        return date(year, second, first) if day_first else date(year, first, second)
    for layout in _WITHOUT_DOUBT:
        with contextlib.suppress(ValueError):
            return datetime.strptime(spaced, layout).replace(tzinfo=UTC).date()
    raise ValueError


def _in_zone(moment: datetime, zone: tzinfo | None) -> datetime:
    if moment.tzinfo:
        return moment
    if zone is None:
        raise _Unclear("has no time zone. Pass --timezone UTC, or the zone that it is in")
    if moment.replace(tzinfo=zone).utcoffset() != moment.replace(tzinfo=zone, fold=1).utcoffset():
        raise _Unclear("falls in a change of the clocks. Add its offset, such as +01:00")
    return moment.replace(tzinfo=zone)
