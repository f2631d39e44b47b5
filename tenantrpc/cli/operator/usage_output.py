"""Rows of usage as JSON, CSV or a table. The first two print as they read, since a report may be long."""

import re
from collections.abc import AsyncIterator, Iterable
from typing import Any

import click

from tenantrpc.cli.common.text import json_text, printable, table

Row = dict[str, Any]

# Each field, with its heading in a table.
_TOKENS = {"promptTokens": "prompt tokens", "completionTokens": "completion tokens"}
_CALLS = {"count": "calls", "refused": "refused", "units": "units"}
_SUMS = _CALLS | _TOKENS
_START_LENGTHS = {"hour": len("2030-01-31T09:00"), "day": len("2030-01-31"), "month": len("2030-01")}
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A spreadsheet runs a cell that starts with one of these, quoted or not, also in its full-width form.
# Where the list separator is a semicolon, a cell can start after one of those too.
_BEFORE_FORMULA = re.compile('(^|;)(?=[\\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')


async def print_json(rows: AsyncIterator[Row]) -> None:
    separator = ""
    click.echo("[", nl=False)
    async for row in rows:
        click.echo(separator + json_text(row), nl=False)
        separator = ", "
    click.echo("]")


async def print_csv(rows: AsyncIterator[Row], apart: list[str]) -> None:
    """Print UTF-8, whatever the terminal's encoding. `apart` names the further columns."""
    columns = ["start", "organizationId", "name", "externalId", *apart, *_SUMS]
    _print_csv_line(columns)
    async for row in rows:
        _print_csv_line(row[column] for column in columns)


def _print_csv_line(cells: Iterable[str | int | None]) -> None:
    click.echo(f"{','.join(map(_csv_cell, cells))}\n".encode(), nl=False)


def _csv_cell(value: str | int | None) -> str:
    """A tenant chooses its name, so text must neither run as a formula nor drive a terminal."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    inert = _BEFORE_FORMULA.sub(r"\1'", _CONTROLS.sub(lambda found: printable(found[0]), value))
    return '"' + inert.replace('"', '""') + '"' if set(inert) & set('",;') else inert


async def print_table(rows: AsyncIterator[Row], apart: list[str], interval: str) -> None:
    """Tokens get columns only where a model used some."""
    found = [row async for row in rows]
    sums = _SUMS if any(row[name] for row in found for name in _TOKENS) else _CALLS
    headings = [interval, "organization", *apart, *sums.values(), "external id", "name"]
    columns = ["organizationId", *apart, *sums, "externalId", "name"]
    cells = [
        [row["start"][: _START_LENGTHS[interval]], *(row[column] for column in columns)] for row in found
    ]
    click.echo(table([heading.upper() for heading in headings], cells))
