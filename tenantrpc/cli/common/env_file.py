"""Reading `.env` from the current folder. No message repeats a value: it may be a secret."""

import io
import os
from pathlib import Path

import click

from server.settings import SetupError
from tenantrpc.cli.common.text import decode, trim, undecoded_at

_PREFIX = "TENANTRPC_"


def load_env_file(path: Path = Path(".env")) -> None:
    """Set variables from the .env file. Those that are already set win."""
    if not path.exists() or path.is_dir():  # A virtual environment often has this name.
        return
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from None
    for name, value in read_variables(raw).items():
        os.environ.setdefault(os.fsdecode(name.encode()), os.fsdecode(value.encode()))


def read_variables(raw: bytes) -> dict[str, str]:
    """Parse a .env file.

    A bad line about this program stops it. The file may serve other programs too, so theirs only warn.
    """
    from dotenv.parser import parse_stream

    variables = {}
    for key, value, (source, first_line), unreadable in parse_stream(io.StringIO(decode(raw))):
        if key is None and not unreadable:
            continue
        name = trim(key or "")
        if name.upper().startswith(_PREFIX):
            name, value = name.upper(), value and trim(value)
        if fault := _fault(name, value):
            line = first_line + source[: -len(source.lstrip())].count("\n")
            if _PREFIX in source.upper():
                raise SetupError(f".env, line {line}: {fault}")
            click.echo(f"Warning: .env, line {line} is skipped: {fault}", err=True)
        else:
            variables[name] = value or ""
    return variables


def _fault(name: str, value: str | None) -> str | None:
    if value is None or not name or not name.isprintable() or "=" in name or name.startswith("$"):
        return "Write it as NAME=value, and close any quotes."
    if undecoded_at(value) or "\0" in value:
        return "The value is not UTF-8 text. Save the file as UTF-8."
    if f"\n{_PREFIX}" in value:
        return "A quote is left open, and takes in the lines below. Close it."
    if name.startswith(_PREFIX):
        if any(char < " " for char in value):
            return "The value holds a control character. Put a value with backslashes in single quotes."
        if value.startswith(tuple("\u201c\u201d\u201e\u2018\u2019")):
            return "The value is in curly quotes. Use straight ones, or none."
    return None
