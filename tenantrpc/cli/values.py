"""Durations, limits and times, as flags take them."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import click

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1}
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


def parse_rate_limit(text: str) -> dict[str, Any]:
    if text == "none":
        return {"rateLimitEnabled": False}
    found = re.fullmatch(r"([0-9]+)/(.+)", text)
    if not found:
        raise ValueError("Give calls and a window, such as 100/1m, or none")
    window = parse_duration("1" + found[2] if found[2] in _SECONDS else found[2])
    return {"rateLimitEnabled": True, "rateLimitMax": int(found[1]), "rateLimitTimeWindow": window * 1000}


def parse_quota(text: str) -> dict[str, Any]:
    found = re.fullmatch(r"([0-9]+)/(day|month)", text)
    if not found:
        raise ValueError("Give calls a day or a month, such as 500/day or 10000/month")
    return {"max": int(found[1]), "period": found[2]}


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


class Parsed(click.ParamType[Any]):
    """A flag's type, made from a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)
