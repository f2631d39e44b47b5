"""The limits of a plan: as flags, and as words."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from tenantrpc.cli.call import object_type
from tenantrpc.cli.common.values import (
    Parsed,
    format_quota,
    format_size,
    format_window,
    parse_count,
    parse_quota,
    parse_size,
    parse_window,
)
from tenantrpc.cli.operator.direct import Flags

if TYPE_CHECKING:
    from schemas.limits import PlanLimits

LIMITS_HELP = (
    "A limit counts every metered call. End it in @chat, @chat.sendMessage or @mutation to count only those. "
    "Any limit but --scope may be none."
)

_NONE = "none"


def _or_none(name: str, parse: Callable[[str], Any]) -> Parsed:
    return Parsed(name, lambda text: text if text == _NONE else parse(text))


_COUNT = _or_none("n", parse_count)
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "windows": (
        "--rate-limit",
        {"type": _or_none("limit", parse_window), "multiple": True, "help": "100/1m. Repeat for more."},
    ),
    "quota": (
        "--quota",
        {"type": _or_none("quota", parse_quota), "help": "500/day, 10000/month or 100/lifetime."},
    ),
    "prepaid": ("--prepaid/--no-prepaid", {"default": None, "help": "Whether calls spend credits."}),
    "maxKeys": ("--max-keys", {"type": _COUNT, "help": "The most keys."}),
    "maxMembers": ("--max-members", {"type": _COUNT, "help": "The most members."}),
    "maxConcurrentCalls": (
        "--max-concurrent-calls",
        {"type": _COUNT, "help": "The most calls at once, in each server process."},
    ),
    "monthlyMessageLimit": (
        "--monthly-message-limit",
        {"type": _COUNT, "help": "The most chat messages in a month."},
    ),
    "maxStoredBytes": (
        "--max-stored-bytes",
        {"type": _or_none("size", parse_size), "help": "The most that it may store: 500MB or 2GB."},
    ),
    "scopes": (
        "--scope",
        {"multiple": True, "metavar": "SCOPE", "help": "One of your own that may be used. Repeat for more."},
    ),
}


class GivenLimits(NamedTuple):
    fields: dict[str, Any] | None
    """The `limits` param. None if no flag was given."""
    flags: Flags


def limit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add a flag for each limit, and --limits. The command gets them together, as `limits`."""

    @functools.wraps(command)
    def gathering(limits: dict[str, Any] | None, overage: str | None, **others: Any) -> None:
        values = {field: others.pop(field) for field in _FLAGS}
        given = {field: _field(field, value) for field, value in values.items() if value not in (None, ())}
        if overage:
            if not given.get("quota"):
                raise click.BadParameter("Give the quota too, with --quota.", param_hint="--overage")
            given["quota"]["overage"] = overage
        flags = {"limits": "--limits"} | {f"limits.{field}": _FLAGS[field][0] for field in given}
        command(limits=GivenLimits((limits or {}) | given if given else limits, flags), **others)

    about = "The limits as JSON, as the API takes them. A flag wins over it."
    decorated = click.option("--limits", type=object_type, help=about)(gathering)
    decorated = click.option(
        "--overage",
        type=click.Choice(["refuse", "bill", "credits"]),
        help="Whether calls past --quota are refused, pass as overage to bill, or spend credits.",
    )(decorated)
    for field, (flag, traits) in reversed(_FLAGS.items()):
        decorated = click.option(flag, field, **traits)(decorated)
    return decorated


def _field(field: str, value: Any) -> Any:
    if field == "windows" and _NONE in value:
        if len(value) > 1:
            raise click.BadParameter("Give none, or limits, but not both.", param_hint="--rate-limit")
        return None
    if isinstance(value, tuple):
        return list(value)
    return None if value == _NONE else value


def describe_limits(limits: "PlanLimits") -> str:
    """The limits on one line, under the names of their flags."""
    fields = limits.model_dump(by_alias=True)
    if limits.max_stored_bytes:
        fields["maxStoredBytes"] = format_size(limits.max_stored_bytes)
    words = [f"rate-limit {format_window(window)}" for window in fields["windows"]]
    words += [f"quota {format_quota(fields['quota'])}"] if limits.quota else []
    words += [f"overage {limits.quota.overage}"] if limits.quota and limits.quota.overage != "refuse" else []
    words += ["prepaid"] if limits.prepaid else []
    words += [
        f"{flag[2:]} {fields[name]}" for name, (flag, _) in _FLAGS.items() if type(fields[name]) in (int, str)
    ]
    words += [] if limits.scopes is None else [f"scopes {' '.join(limits.scopes) or '(built-in only)'}"]
    return ", ".join(words) or "no limits"
