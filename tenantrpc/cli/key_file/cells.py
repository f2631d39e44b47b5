"""Cells as values. Each reader raises ValueError with the fix, and guesses at nothing."""

import json
import re
from decimal import Decimal
from typing import Any

from tenantrpc.cli.text import trim
from tenantrpc.cli.values import parse_duration

_NULLS = ("", "NULL", "null", "\\N")
_BOOLEANS = {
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


def text(cell: Any) -> Any:
    return str(cell) if type(cell) is int else cell


def word(cell: Any) -> Any:
    return cell.lower() if isinstance(cell, str) else cell


def boolean(cell: Any) -> bool:
    if (value := _BOOLEANS.get(str(cell).lower())) is None:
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
        # Braces are how PostgreSQL writes an array.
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
