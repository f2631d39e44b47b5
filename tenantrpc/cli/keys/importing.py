"""`keys import`: one call for the whole file, so that every key goes in or none."""

import sys
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from tenantrpc.cli.common.failures import Failure
from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import connect, tell
from tenantrpc.cli.common.text import json_text
from tenantrpc.cli.common.values import Parsed, parse_duration
from tenantrpc.cli.keys.key_file.rows import BadFile, Fault, read_rows
from tenantrpc.cli.keys.key_file.summary import count

if TYPE_CHECKING:
    from tenantrpc.cli.common.client import Client
    from tenantrpc.cli.keys.key_file.keys import KeyReader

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


def _scope_mapping(text: str) -> tuple[str, list[str]]:
    permission, _, scopes = text.rpartition("=")
    if not permission.strip():
        raise ValueError("Give a permission and its scopes, such as 'read posts=posts:read,posts:list'")
    return permission.strip(), scopes.replace(",", " ").split()


def _age(text: str) -> int:
    if not (seconds := parse_duration(text)):
        raise ValueError("Give a duration above zero, such as 90d")
    return seconds


@click.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--dry-run", is_flag=True, help="Check everything, on the server too, and store nothing.")
@click.option("--scope", "scopes", multiple=True, help="For the rows that name none. Repeat for more.")
@click.option("--owner", metavar="ID", help="For the rows that name none: a member, or none.")
@click.option(
    "--map-scope",
    "scope_map",
    multiple=True,
    type=Parsed("from=to", _scope_mapping),
    help="Turn a permission in the file into scopes, with commas between them. Repeat for more.",
)
@click.option(
    "--allow-built-in",
    is_flag=True,
    help="Let another system's permissions and roles become tenantrpc's own of the same name.",
)
@click.option(
    "--disable-unenforced",
    is_flag=True,
    help="Disable the keys that have a restriction which cannot be kept.",
)
@click.option("--max-age", type=Parsed("duration", _age), help="Expire keys this long after their createdAt.")
@click.option("--ignore-column", "ignored", multiple=True, metavar="NAME", help="Repeat for more.")
@click.option("--timezone", "zone", type=Parsed("zone", _zone), help="Of times that name none, such as UTC.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2030.")
@click.option("--encoding", type=Parsed("name", _encoding), help="Of a file that is not UTF-8 or UTF-16.")
@json_option
def import_keys(file: BinaryIO, dry_run: bool, encoding: str | None, as_json: bool, **reading: Any) -> None:
    """Take in another system's keys by their hashes.

    FILE is CSV, JSON or JSON Lines, or - for standard input. It is the key table of Better Auth, Unkey,
    LiteLLM or Laravel Sanctum as exported, or has a `hash` column with the SHA-256 of each key. All rows go
    in, or none, and a summary says what was dropped or defaulted.
    """
    from rich.console import Console
    from rich.progress import Progress

    from tenantrpc.cli.keys.key_file.keys import KeyReader
    from tenantrpc.cli.keys.key_file.options import Options

    client = connect()
    try:
        rows = read_rows(file.read(), encoding)
    except BadFile as error:
        raise _bad_rows([error.fault]) from None
    reader = KeyReader(rows, Options(**reading))
    quiet = len(rows) < _LONG_FILE_ROWS or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True, quiet=quiet), transient=True, disable=quiet) as progress:
        for row in progress.track(rows, description=f"Checking {len(rows):,} rows"):
            reader.read(row)
        if reader.faults:
            raise _bad_rows(reader.faults)
        progress.add_task("Waiting for the server", total=None)
        result = _send(client, reader, dry_run)
    if as_json:
        lines = {"lines": reader.lines, "skippedLines": reader.skipped_lines}
        click.echo(json_text(result | lines | reader.summary.as_json()))
        return
    for note in reader.summary.as_text(len(reader.keys)):
        tell(note)
    keys = count(result["imported"], "key")
    click.echo(f"{keys} would be imported. Nothing was stored." if dry_run else f"Imported {keys}.")


def _send(client: "Client", reader: "KeyReader", dry_run: bool) -> Any:
    from tenantrpc.cli.common.client import request_body

    if not reader.keys:
        left_out = (
            f" It has {count(len(reader.skipped_lines), 'row')}, all deleted, revoked or no customer's."
        )
        raise Failure(f"The file holds no keys to import.{left_out if reader.skipped_lines else ''}")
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
        f"Nothing was imported. The file has {count(len(faults), 'fault')}:",
        {"faults": [fault._asdict() for fault in faults]},
        lines,
    )
