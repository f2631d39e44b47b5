"""`tenantrpc sources`: a persona's sources, from files."""

import base64
import os
import sys
from typing import TYPE_CHECKING, Any

import click

from schemas.file_limit import FILE_TOO_LARGE, MAX_FILE_BYTES
from tenantrpc.cli.common.failures import Failure
from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import CONNECTION_HELP, connect, tell
from tenantrpc.cli.common.text import json_text, printable, table

if TYPE_CHECKING:
    from tenantrpc.cli.common.client import Client

Source = dict[str, Any]

_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)
# These concern one file, so the others are still worth trying.
_FILE_FAULTS = (None, "FILE_UNREADABLE", "BODY_TOO_LARGE")
_encoding_option = click.option(
    "--encoding", metavar="NAME", help="Of text with no byte-order mark, such as cp1251.  [default: detected]"
)


@click.group(epilog=CONNECTION_HELP)
def sources() -> None:
    """Manage personas' sources on a running server."""


@sources.command("list")
@click.option("--persona", metavar="ID", help="Only this persona's.")
@json_option
def list_sources(persona: str | None, as_json: bool) -> None:
    """Show sources, without their text."""
    client, found, cursor = connect(), [], None
    while True:
        page = client.call("sources.list", {"personaId": persona, "cursor": cursor, "limit": 1000})
        found += page["items"]
        if not (cursor := page["nextCursor"]):
            break
    click.echo(json_text(found) if as_json else _table(found) if found else "There are no sources.")


@sources.command()
@click.argument("source_id")
@json_option
def show(source_id: str, as_json: bool) -> None:
    """Print a source's text."""
    source = connect().call("sources.get", {"id": source_id})
    click.echo(json_text(source) if as_json else _shown(source["text"]))


@sources.command()
@click.argument("file", type=_FILE)
@_encoding_option
@json_option
def preview(file: str, encoding: str | None, as_json: bool) -> None:
    """Print the text that FILE would give, and store nothing."""
    contents = _read(connect(), file, encoding)
    text = "\n\n".join(part["text"] for part in contents["parts"])
    click.echo(json_text(contents) if as_json else _shown(text))


@sources.command()
@click.argument("files", type=_FILE, nargs=-1, required=True)
@click.option("--persona", metavar="ID", required=True, help="The persona that answers from them.")
@click.option("--title", help="For a single file.  [default: the file's name]")
@_encoding_option
@json_option
def add(files: tuple[str, ...], persona: str, title: str | None, encoding: str | None, as_json: bool) -> None:
    """Add text, Markdown or PDF files as sources. A FILE of - is standard input.

    A file that cannot be read is reported, the others are still added, and the exit code is 1.
    """
    if title and len(files) > 1:
        raise click.UsageError("--title names one file. Leave it out, or add the files one by one.")
    client = connect()
    added: list[Source] = []
    has_failed = False
    try:
        for file in files:
            try:
                parts = _read(client, file, encoding)["parts"]
            except Failure as failure:
                if type(failure) is not Failure or failure.reason not in _FILE_FAULTS:
                    raise
                failure.show()
                has_failed = True
                continue
            for number, part in enumerate(parts, 1):
                if title:
                    part["title"] = f"{title} ({number}/{len(parts)})" if parts[1:] else title
                added.append(_summary(client.call("sources.create", {"personaId": persona, **part})))
    finally:
        # Also after a failure, so that it is clear what has been stored.
        if added:
            click.echo(json_text(added) if as_json else _table(added))
    if has_failed:
        raise click.exceptions.Exit(1)


@sources.command()
@click.argument("source_id")
@click.argument("file", type=_FILE, required=False)
@click.option("--title", help="A new title.")
@_encoding_option
@json_option
def update(source_id: str, file: str | None, title: str | None, encoding: str | None, as_json: bool) -> None:
    """Replace a source's text with that of FILE, or rename it."""
    if file is None and title is None:
        raise click.UsageError("Give a FILE, --title, or both.")
    client = connect()
    changes = {} if title is None else {"title": title}
    if file:
        first, *rest = _read(client, file, encoding)["parts"]
        if rest:
            raise Failure(
                f"{file}: It is too long for one source. Use `sources add`, and delete the old one."
            )
        changes["text"] = first["text"]
    source = _summary(client.call("sources.update", {"id": source_id, **changes}))
    click.echo(json_text(source) if as_json else _table([source]))


@sources.command()
@click.argument("source_id")
@json_option
def delete(source_id: str, as_json: bool) -> None:
    """Delete a source."""
    result = connect().call("sources.delete", {"id": source_id})
    click.echo(json_text(result) if as_json else f"{printable(source_id)} is deleted.")


def _read(client: "Client", file: str, encoding: str | None) -> dict[str, Any]:
    """Have the server read a file, and pass its warnings on."""
    label = "standard input" if file == "-" else click.format_filename(file)
    try:
        with click.open_file(file, "rb") as stream:
            raw = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise Failure(f"{label}: {error.strerror}.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise Failure(f"{label}: {FILE_TOO_LARGE}")
    name = "Untitled" if file == "-" else label.rpartition(os.sep)[2]
    params = {"name": name, "data": base64.b64encode(raw).decode(), "encoding": encoding}
    try:
        contents: dict[str, Any] = client.call("sources.readFile", params)
    except Failure as failure:
        if failure.reason == "FILE_UNREADABLE":
            hint = " The flag is --encoding." if failure.data["cause"] == "encoding" else ""
            raise Failure(f"{label}: {failure.message}{hint}", failure.data) from None
        raise
    for warning in contents["warnings"]:
        tell(f"{label}: {warning}")
    if contents["encodingGuessed"]:
        tell(f"{label}: If that is garbled, name the encoding with --encoding.")
    return contents


def _summary(source: Source) -> Source:
    return {field: value for field, value in source.items() if field != "text"}


def _table(found: list[Source]) -> str:
    rows = [(each["id"], each["personaId"], each["characters"], each["title"]) for each in found]
    return table(("ID", "PERSONA", "CHARACTERS", "TITLE"), rows)


def _shown(text: str) -> str:
    """The text as it is for a pipe, and with control characters escaped for a terminal."""
    if not sys.stdout.isatty():
        return text
    return "\n".join(printable(line.expandtabs()) for line in text.split("\n"))
