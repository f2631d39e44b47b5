"""`keys import`: one call for the whole file, so that every key goes in or none."""

import sys
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from tenantrpc.cli.failures import Failure
from tenantrpc.cli.key_file.rows import BadFile, Fault, read_rows
from tenantrpc.cli.options import json_option
from tenantrpc.cli.remote import connect, tell
from tenantrpc.cli.text import json_text
from tenantrpc.cli.values import Parsed

if TYPE_CHECKING:
    from tenantrpc.cli.client import Client
    from tenantrpc.cli.key_file.keys import KeyReader

MOST_KEYS = 10_000
_LONG_FILE_ROWS = 500
_FAULTS_SHOWN = 50


def _zone(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo

    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError("Give UTC, or a zone such as Europe/Berlin") from None


def _encoding(name: str) -> str:
    try:
        "a".encode(name).decode(name, "replace")
    except (LookupError, UnicodeError):
        raise ValueError("Give an encoding such as cp1252 or shift_jis") from None
    return name


@click.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--dry-run", is_flag=True, help="Check everything, on the server too, and store nothing.")
@click.option("--scope", "scopes", multiple=True, help="For the rows that name none. Repeat for more.")
@click.option("--owner", metavar="ID", help="For the rows that name none: a member, or none.")
@click.option("--ignore-column", "ignored", multiple=True, metavar="NAME", help="Repeat for more.")
@click.option("--timezone", "zone", type=Parsed("zone", _zone), help="Of times that name none, such as UTC.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2030.")
@click.option("--encoding", type=Parsed("name", _encoding), help="Of a file that is not UTF-8 or UTF-16.")
@json_option
def import_keys(file: BinaryIO, dry_run: bool, encoding: str | None, as_json: bool, **reading: Any) -> None:
    """Take in another system's keys by their hashes.

    FILE is CSV, JSON or JSON Lines, or - for standard input. It needs a `hash` column, with the SHA-256
    of each key. All rows go in, or none.
    """
    from rich.console import Console
    from rich.progress import Progress

    from tenantrpc.cli.key_file.keys import KeyReader

    client = connect()
    reader = KeyReader(**reading)
    try:
        rows = read_rows(file.read(), encoding)
    except BadFile as error:
        raise _bad_rows([error.fault]) from None
    quiet = len(rows) < _LONG_FILE_ROWS or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True, quiet=quiet), transient=True, disable=quiet) as progress:
        for row in progress.track(rows, description=f"Checking {len(rows):,} rows"):
            reader.read(row)
        if reader.faults:
            raise _bad_rows(reader.faults)
        progress.add_task("Waiting for the server", total=None)
        result = _send(client, reader, dry_run)
    if as_json:
        click.echo(json_text({**result, "lines": reader.lines, "skippedLines": reader.skipped_lines}))
        return
    if reader.skipped_lines:
        tell(f"Left out {_count(len(reader.skipped_lines), 'row')} marked as deleted or revoked.")
    count = _count(result["imported"], "key")
    click.echo(f"{count} would be imported. Nothing was stored." if dry_run else f"Imported {count}.")


def _send(client: "Client", reader: "KeyReader", dry_run: bool) -> Any:
    from tenantrpc.cli.client import request_body

    if not reader.keys:
        raise Failure("The file holds no keys to import.")
    splitting = "split the file; each part then goes in, or fails, by itself."
    if len(reader.keys) > MOST_KEYS:
        raise Failure(
            f"Nothing was imported: the file has {len(reader.keys):,} keys, and one import takes "
            f"{MOST_KEYS:,}, so {splitting}"
        )
    params = {"keys": reader.keys, "dryRun": dry_run}
    try:
        return client.call("apiKeys.import", params)
    except Failure as failure:
        if failure.data.get("httpStatus") == 413:
            size = len(request_body("apiKeys.import", params | {"dryRun": False}))
            raise Failure(
                f"Nothing was imported: these keys make a request of {size} bytes, which is more than the "
                f"server takes. Start it with --max-body-bytes {size}, or {splitting}",
                failure.data,
            ) from None
        issues = failure.data.get("issues", [])
        if not issues or any(len(issue["path"]) < 2 for issue in issues):
            raise
        raise _bad_rows([reader.fault_of(issue) for issue in issues]) from None


def _bad_rows(faults: list[Fault]) -> Failure:
    lines = [
        f"line {line}{f', {column}' if column else ''}: {message}"
        for line, column, message in faults[:_FAULTS_SHOWN]
    ]
    if len(faults) > _FAULTS_SHOWN:
        lines.append(f"and {len(faults) - _FAULTS_SHOWN:,} more, which --json lists")
    return Failure(
        f"Nothing was imported. The file has {_count(len(faults), 'fault')}:",
        {"faults": [fault._asdict() for fault in faults]},
        lines,
    )


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
