"""Durations, sizes, limits and times, as flags take them."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import click

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1}
_BYTES = {"TB": 10**12, "GB": 10**9, "MB": 10**6, "KB": 1000, "B": 1}
_PART = re.compile(r"([0-9]{1,9}) ?([wdhms]) ?")


def parse_duration(text: str) -> int:
    """Return a duration in seconds. A capital M is refused: it means months to some people."""
    text = text.strip()
    if text == "0":
        return 0
    if not text or _PART.sub("", text):
        raise ValueError("Give a duration with a unit (s, m, h, d or w), such as 90s, 24h or 1h30m")
    return sum(int(count) * _SECONDS[unit] for count, unit in _PART.findall(text))


def format_duration(seconds: int) -> str:
    unit = next(unit for unit, size in _SECONDS.items() if seconds % size == 0)
    return f"{seconds // _SECONDS[unit]}{unit}"


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise ValueError("Give a whole number in plain digits, such as 1000")
    return int(text)


def parse_size(text: str) -> int:
    """Return a size in bytes. The units are powers of 1,000."""
    found = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]{1,12})?) ?([KMGT]?B)?", text.strip().upper())
    if not found or (size := Decimal(found[1]) * _BYTES[found[2] or "B"]) != int(size):
        raise ValueError("Give whole bytes, or a size with a unit (KB, MB, GB or TB), such as 500MB or 1.5GB")
    return int(size)


def format_size(size: int, *, rounded: bool = False) -> str:
    unit = next((unit for unit, each in _BYTES.items() if size >= each), "B")
    number = Decimal(size) / _BYTES[unit]
    return f"{(round(number, 1) if rounded else number).normalize():f}{unit}"


def parse_rate_limit(text: str) -> dict[str, Any]:
    if text == "none":
        return {"rateLimitEnabled": False}
    most, milliseconds = _calls_in_window(text)
    return {"rateLimitEnabled": True, "rateLimitMax": most, "rateLimitTimeWindow": milliseconds}


def parse_window(text: str) -> dict[str, Any]:
    limit, target = _split_target(text)
    most, milliseconds = _calls_in_window(limit)
    return {"max": most, "timeWindow": milliseconds, **target}


def format_window(window: dict[str, Any]) -> str:
    return f"{window['max']}/{format_duration(window['timeWindow'] // 1000)}{_format_target(window)}"


def parse_quota(text: str) -> dict[str, Any]:
    limit, target = _split_target(text)
    found = re.fullmatch(r"([0-9]+)/(day|month|lifetime)", limit)
    if not found:
        raise ValueError("Give calls and a period, such as 500/day, 10000/month or 100/lifetime")
    return {"max": int(found[1]), "period": found[2], **target}


def format_quota(quota: dict[str, Any]) -> str:
    return f"{quota['max']}/{quota['period']}{_format_target(quota)}"


def _calls_in_window(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]+)/(.+)", text)
    if not found:
        raise ValueError("Give calls and a window, such as 100/1m, or none")
    return int(found[1]), parse_duration("1" + found[2] if found[2] in _SECONDS else found[2]) * 1000


def _split_target(text: str) -> tuple[str, dict[str, str]]:
    """Take `appliesTo` off the end of a limit such as 100/1m@chat."""
    limit, mark, target = text.partition("@")
    return limit, {"appliesTo": target} if mark else {}


def _format_target(limit: dict[str, Any]) -> str:
    return f"@{limit['appliesTo']}" if limit.get("appliesTo") else ""


def parse_time(text: str) -> str:
    """Read a time. A date alone is the start of that day in UTC, and the input's model checks the rest."""
    return f"{text}T00:00:00Z" if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text) else text


def parse_month(text: str) -> tuple[str, str]:
    """Return the start of a UTC month, and of the next."""
    if text in ("this", "last"):
        today = datetime.now(UTC)
        months = today.year * 12 + today.month - (2 if text == "last" else 1)
    elif found := re.fullmatch(r"([0-9]{4})-(0[1-9]|1[0-2])", text):
        months = int(found[1]) * 12 + int(found[2]) - 1
    else:
        raise ValueError("Give a month such as 2030-01, or this, or last")
    start, end = (f"{each // 12:04}-{each % 12 + 1:02}-01T00:00:00Z" for each in (months, months + 1))
    return start, end


def parse_expiry(text: str) -> str:
    try:
        moment = datetime.now(UTC) + timedelta(seconds=parse_duration(text))
    except (ValueError, OverflowError):
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError("Give a duration such as 90d, or a time such as 2030-01-31T09:00:00Z") from None
    if moment.tzinfo is None:
        raise ValueError("This time has no time zone. Write it as 2030-01-31T09:00:00Z, or with an offset")
    return moment.isoformat()


class Parsed(click.ParamType):  # type: ignore[type-arg]  # Click 8.2 and 8.3 refuse a type argument.
    """A flag's type, made from a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)
