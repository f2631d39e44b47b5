"""Cells as values. Each reader raises ValueError with the fix, and guesses at nothing."""

import json
import re
from decimal import Decimal
from typing import Any

from tenantrpc.cli.common.text import trim
from tenantrpc.cli.common.values import parse_duration

_NULLS = ("", "NULL", "null", "\\N")
BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0", "0.0"), False),
}
_MONGODB_TYPES = ("$date", "$numberLong", "$numberInt", "$numberDouble", "$oid")


def unwrapped(cell: Any) -> Any:
    """The cell without padding or mongoexport's wrappers. None if it is blank."""
    while isinstance(cell, dict) and len(cell) == 1 and next(iter(cell)) in _MONGODB_TYPES:
        (cell,) = cell.values()
    if isinstance(cell, str):
        return None if trim(cell) in _NULLS else trim(cell)
    return cell


def is_empty(cell: Any) -> bool:
    return cell in (None, [], {}, "[]", "{}")


def digest(cell: Any) -> Any:
    """Return a hash, without the prefix that PostgreSQL or MySQL puts before binary data."""
    found = re.fullmatch(r"(?:\\x|0x)([0-9A-Fa-f]{64})", cell) if isinstance(cell, str) else None
    return found[1] if found else text(cell)


def text(cell: Any) -> Any:
    return str(cell) if type(cell) is int else cell


def row_id(cell: Any) -> Any:
    """An id as text. A data frame writes 7 as 7.0."""
    return str(cell).removesuffix(".0") if type(cell) in (int, float, str) else cell


def word(cell: Any) -> Any:
    return cell.lower() if isinstance(cell, str) else cell


def boolean(cell: Any) -> bool:
    if (value := BOOLEANS.get(str(cell).lower())) is None:
        raise ValueError("Give true or false")
    return value


def integer(cell: Any) -> int:
    written = re.sub(r"[\s'\u2019_]", "", str(cell))
    if re.fullmatch(r"[0-9]{1,3}[.,][0-9]{3}", written):
        raise ValueError(f"{written} could be a decimal or thousands. Write it with no separator")
    if re.fullmatch(r"[0-9]{1,3}([.,])[0-9]{3}(\1[0-9]{3})+", written):
        written = re.sub("[.,]", "", written)
    if re.fullmatch(r"[0-9](\.[0-9]{1,18})?[Ee]\+?[01]?[0-9]", written):
        written = f"{Decimal(written).normalize():f}"
    if not (found := re.fullmatch(r"([0-9]{1,18})([.,]00?)?", written)):
        raise ValueError("Give a whole number, in plain digits")
    return int(found[1])


def signed_integer(cell: Any) -> int:
    written = str(cell)
    return -integer(written[1:]) if written.startswith(("-", "\u2212")) else integer(cell)


def amount(cell: Any) -> float:
    """A sum of money, or any other number that may have a fraction."""
    written = str(cell)
    if re.fullmatch(r"-?[1-9][0-9]{0,2},[0-9]{3}", written):
        raise ValueError(f"{written} could be a decimal or thousands. Write it with a point, or no separator")
    if not re.fullmatch(r"-?[0-9]{1,18}([.,][0-9]{1,30})?([Ee][+-]?[0-9]{1,2})?", written):
        raise ValueError("Give a number, such as 12.5")
    number = float(written.replace(",", "."))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def milliseconds(cell: Any) -> int:
    return parse_duration(cell) * 1000 if isinstance(cell, str) and cell[-1].isalpha() else integer(cell)


def structure(cell: Any) -> Any:
    # Some exports encode their JSON twice.
    for _ in range(2):
        if isinstance(cell, str):
            try:
                cell = json.loads(cell)
            except (ValueError, RecursionError):
                raise ValueError("Give valid JSON") from None
    return cell


def words(cell: Any) -> Any:
    if isinstance(cell, str) and not re.match(r'\[|"|\{\s*"[^"]*"\s*:', cell):
        if cell.startswith("{") and cell.endswith("}"):
            # PostgreSQL's array, which quotes an item that holds a space or a comma.
            items = re.findall(r'"((?:[^"\\]|\\.)*)"|([^\s,;|"]+)', cell[1:-1])
            return [bare or re.sub(r"\\(.)", r"\1", quoted) for quoted, bare in items if quoted or bare]
        return re.findall(r'[^\s,;|"]+', cell.removeprefix("{").removesuffix("}"))
    listed = structure(cell)
    return (
        [trim(item) if isinstance(item, str) else item for item in listed] if type(listed) is list else listed
    )


def scopes(cell: Any) -> Any:
    """Read a cell of scopes.

    Better Auth's `{"files": ["read"]}` is the scope `files:read`.
    """
    listed = words(cell)
    if isinstance(listed, dict) and all(isinstance(actions, list) for actions in listed.values()):
        return [f"{resource}:{action}" for resource, actions in listed.items() for action in actions]
    return listed
