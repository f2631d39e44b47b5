"""Text as people save it, and as a terminal may safely show it."""

import codecs
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from server.bom import bom_encoding

_UNDECODED = re.compile("[\udc00-\udcff]")
_PADDING = re.compile(r"^[\s\u200b\u2060\ufeff]+|(?<![\s\u200b\u2060\ufeff])[\s\u200b\u2060\ufeff]+$")


def _keep_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error("tenantrpc-keep", _keep_bytes)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode a file, by its byte-order mark if it has one.

    Every line ends in \n. Bytes that do not fit the encoding stay, for `undecoded_at` to find.
    """
    marked = bom_encoding(raw)
    if not (marked or encoding) and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(marked or encoding or "utf-8", "tenantrpc-keep")
    # Files that were joined have a mark at each seam, and DOS tools end theirs with Ctrl-Z.
    return re.sub("(?m)^\ufeff+", "", re.sub(r"\r\r\n|\r\n?", "\n", text)).rstrip("\x1a\0")


def undecoded_at(text: str) -> int | None:
    """The line of the first byte that `decode` could not read."""
    found = _UNDECODED.search(text)
    return text.count("\n", 0, found.start()) + 1 if found else None


def trim(text: str) -> str:
    """Strip white space, and the invisible characters that come along when text is pasted."""
    return _PADDING.sub("", text)


def printable(text: str) -> str:
    """Escape control characters: someone else chose this text, so it must not drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def json_text(value: Any, *, indent: int | None = None) -> str:
    text = json.dumps(value, indent=indent, ensure_ascii=False)
    return re.sub(
        r"[^\n -~]", lambda char: char[0] if char[0].isprintable() else json.dumps(char[0])[1:-1], text
    )


def model_json(result: Any) -> str:
    """A model, or a list of them, as the API sends it."""
    from pydantic import TypeAdapter

    from server.json_text import dumps

    return json_text(json.loads(dumps(TypeAdapter(Any).dump_python(result, by_alias=True))))


def table(headings: Sequence[str], rows: Iterable[Sequence[str | int | None]]) -> str:
    """Lay rows out as a table, with numbers to the right.

    Nothing is cut or wrapped, so that an id can be copied and a line found with grep.
    """
    lines = [headings, *rows]
    columns = []
    for column in zip(*lines, strict=True):
        cells = ["-" if cell is None else printable(str(cell)) for cell in column]
        width, align = max(map(len, cells)), str.rjust if type(column[-1]) is int else str.ljust
        columns.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
