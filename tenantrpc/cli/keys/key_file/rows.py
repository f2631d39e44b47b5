"""CSV, JSON and JSON Lines as rows, each with the line of the file that it starts on."""

import bisect
import csv
import json
import json.decoder
import json.scanner
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from tenantrpc.cli.common.text import decode, trim, undecoded_at
from tenantrpc.cli.keys.key_file.cells import unwrapped
from tenantrpc.cli.keys.key_file.columns import FIELDS, HASH_OR_SECRET, plain
from tenantrpc.cli.keys.key_file.systems import recognize

_DELIMITERS = ",;\t|"
_LINES_BEFORE_THE_HEADER = 50
_WRAPPERS = ("keys", "apikeys", "data", "items", "rows")
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_JSON_START = re.compile(r'\s*(\{|\[\s*([]{"]|$))')
# Opening comments, and the Markdown fence that comes along with a paste.
_FRAME = re.compile(r"\A(?:(?:```|//).*\n)+|(?<=\n)```\s*\Z")
# What psql, mysql and sqlite3 print around a table.
_RULE_OR_FOOTER = re.compile(r"[-+|]{3,}|\(\d+ rows?\)|\d+ rows? in set.*")
_DUMPED_NULL = re.compile(r"(?m)(?:^|\t)(?:NULL|\\N)(?:\t|$)")
_QUOTED_AS_CSV = re.compile(r'(?m)(?:^|\t)"(?:[^\t"\\]*"(?:\t|$)|[^\t\n\\]*"")')
_ESCAPE = re.compile(r"\\(.?)")
_ESCAPED = {"\\": "\\", "t": "\t", "n": "\n", "r": "\r", "b": "\b", "f": "\f", "v": "\v", "N": "\\N"}
_BETWEEN_VALUES = re.compile(r"[\s,]*")


class Row(NamedTuple):
    line: int
    cells: list[tuple[str, Any]]
    """By column name, which is empty for a cell that is under no heading."""

    def named(self) -> list[tuple[str, Any]]:
        """The cells by their columns' plain names, with None for a blank."""
        return [(plain(heading), unwrapped(cell)) for heading, cell in self.cells]


class Fault(NamedTuple):
    line: int
    column: str | None
    message: str


class BadFile(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.fault = Fault(line, None, message)


def read_rows(raw: bytes, encoding: str | None = None) -> list[Row]:
    """Read a file's rows.

    The content tells the format, since a file's name often does not.
    """
    if raw.startswith(_NOT_TEXT):
        raise BadFile(1, "This is a workbook or an archive. Unpack it, or save it as CSV")
    text = decode(raw, encoding)
    if line := undecoded_at(text):
        raise BadFile(
            line, f"This is not {encoding or 'UTF-8'}. Save it as UTF-8, or pass an --encoding such as cp1252"
        )
    # Emptied, not removed, so that the lines keep their numbers.
    text = _FRAME.sub(lambda found: "\n" * found[0].count("\n"), text)
    if not trim(text):
        return []
    return list(_json_rows(text) if _JSON_START.match(text) else _csv_rows(text))


def _csv_rows(text: str) -> Iterator[Row]:
    lines = [line + "\n" for line in text.split("\n")]
    start, delimiter = _find_header(lines)
    table = lines[start:]
    is_dump = delimiter == "\t" and _is_dump(table)
    # A dump made with --raw has backslashes that escape nothing.
    is_escaped = is_dump and set(_ESCAPE.findall("".join(table))) <= _ESCAPED.keys()
    if is_dump:
        reader = csv.reader(table, delimiter=delimiter, quoting=csv.QUOTE_NONE)
    else:
        # Strict, or an open quote would swallow the rows below it.
        reader = csv.reader(
            _unpadded(table, delimiter), delimiter=delimiter, skipinitialspace=True, strict=True
        )
    line = start + 1
    try:
        header = list(map(trim, next(reader)))
        line = start + reader.line_num + 1
        for cells in reader:
            if is_escaped:
                cells[:] = [_ESCAPE.sub(lambda found: _ESCAPED[found[1]], cell) for cell in cells]
            is_frame = _RULE_OR_FOOTER.fullmatch(trim("".join(cells))) is not None
            if any(map(trim, cells)) and list(map(trim, cells)) != header and not is_frame:
                if len(cells) < len(header) and start + reader.line_num == len(lines):
                    # What was lost may be the key's expiry.
                    raise BadFile(line, "The file ends inside this row. If it is whole, add a line break")
                names = header + [""] * (len(cells) - len(header))
                yield Row(line, list(zip(names, cells + [""] * (len(header) - len(cells)), strict=True)))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise BadFile(line, f"This row is not valid CSV ({error}). Check its quotes") from None


def _is_dump(table: list[str]) -> bool:
    """Whether a known table is as `mysql --batch` or PostgreSQL's COPY writes it: escaped, and not quoted."""
    text = "".join(table)
    is_known = recognize(set(map(plain, table[0].split("\t")))) is not None
    return is_known and _DUMPED_NULL.search(text) is not None and not _QUOTED_AS_CSV.search(text)


def _unpadded(lines: list[str], delimiter: str) -> Iterator[str]:
    """Drops the spaces after a closing quote, which the strict reader would refuse."""
    quotes = 0
    for line in lines:
        pieces = line.split('"')
        for index in range(1, len(pieces)):
            if (quotes + index) % 2 == 0 and pieces[index].lstrip(" ").startswith((delimiter, "\n")):
                pieces[index] = pieces[index].lstrip(" ")
        quotes += len(pieces) - 1
        yield '"'.join(pieces)


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The line and the delimiter that give the most known columns, with the hash among them."""
    best, found = 0, None
    for index, line in enumerate(lines[:_LINES_BEFORE_THE_HEADER]):
        for delimiter in _DELIMITERS:
            names = map(plain, line.split(delimiter))
            fields = {FIELDS.get(name) or name in HASH_OR_SECRET for name in names}
            if fields & {"hash", True} and len(fields - {False}) > best:
                best, found = len(fields - {False}), (index, delimiter)
    if found is None:
        raise BadFile(
            1, "There is no header with a `hash` column. Start the file with one, such as hash,name"
        )
    return found


class _Object(dict[str, Any]):
    offset: int
    pairs: list[tuple[str, Any]]


class _LocatingDecoder(json.JSONDecoder):
    """Notes where each object starts, which only the scanner that is written in Python can do."""

    def __init__(self) -> None:
        super().__init__(object_pairs_hook=list)
        self.parse_object = self._parse_object
        self.scan_once = json.scanner.py_make_scanner(self)  # type: ignore[attr-defined]

    def _parse_object(self, position: tuple[str, int], *rest: Any) -> tuple[_Object, int]:
        pairs, end = json.decoder.JSONObject(position, *rest)  # type: ignore[attr-defined]
        located = _Object(pairs)
        located.offset, located.pairs = position[1] - 1, pairs
        return located, end


def _json_rows(text: str) -> Iterator[Row]:
    line_starts = [0, *(found.end() for found in re.finditer("\n", text))]
    decoder = _LocatingDecoder()
    end = 0
    while (offset := _BETWEEN_VALUES.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line = bisect.bisect(line_starts, offset)
        try:
            value, end = decoder.raw_decode(text, offset)
        except json.JSONDecodeError as error:
            cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
            raise BadFile(error.lineno, f"This is not valid JSON: {cause}") from None
        except (RecursionError, ValueError):
            raise BadFile(line, "This JSON nests too deeply, or holds an endless number") from None
        for number, item in enumerate(_items(value), 1):
            if not isinstance(item, _Object):
                raise BadFile(line, f"Item {number} is not a JSON object. Give one object for each key")
            yield Row(bisect.bisect(line_starts, item.offset), item.pairs)


def _items(value: Any) -> list[Any]:
    if isinstance(value, dict) and not any(FIELDS.get(plain(name)) == "hash" for name in value):
        # Database tools put the rows under the table's name, or the query's text.
        names = [name for name in value if plain(name) in _WRAPPERS or len(value) == 1]
        lists = [value[name] for name in names if isinstance(value[name], list)]
        if len(lists) == 1:
            return list(lists[0])
    if isinstance(value, list) and value and isinstance(value[0], dict) and value[0].get("type") == "header":
        # phpMyAdmin lists a header, the database, and then its tables.
        tables = [item for item in value if isinstance(item, dict) and item.get("type") == "table"]
        if len(tables) == 1:
            return _items(tables[0])
    return value if isinstance(value, list) else [value]
