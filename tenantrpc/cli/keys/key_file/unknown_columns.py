"""Telling whether a column that is not understood is safe to drop.

No list of dangerous names could be complete. So a column is harmless only if both its name and all of its
values look so, and any other is taken to end or narrow a key.
"""

import re
from collections.abc import Iterable
from typing import Any

from tenantrpc.cli.keys.key_file import cells
from tenantrpc.cli.keys.key_file.states import OFF_WORDS

_HARMLESS_NAME = re.compile(
    r"(key|token)?(description|desc|notes?|comments?|remarks?|memo|label|title|displayname|nickname)"
    r"|(owner|user|customer|contact|creator)(name|email)|email"
    r"|(date)?(created|updated|modified|inserted|issued)(at|on|by|date|time)?"
    r"|last(used|seen|accessed|updated|modified)(at|on|date|time|ip)?"
    r"|pk|uuid|rowid|last4|lastfour"
)
_RESTRICTING_TEXT = re.compile(
    "|".join(OFF_WORDS)
    + r"|revo[kc]|expir|disabl|cancel|leak|stolen|terminat|retired|restrict|limit|quota|trial|until|only"
    r"|do.?n.?t|no longer|\b(dead|off|spent|ended|closed|invalid|denied|read)\b",
    re.IGNORECASE,
)
_SECRET_NAME = re.compile(r"(api|access|raw|plain|plaintext)?(key|token|secret)|plaintext")


def may_be_secret(column: str) -> bool:
    return _SECRET_NAME.fullmatch(column) is not None


def is_harmless(column: str, values: Iterable[Any]) -> bool:
    """Whether the column, given by its plain name, surely only describes its keys."""
    return _HARMLESS_NAME.fullmatch(column) is not None and not any(map(_may_restrict, values))


def _may_restrict(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, bool | list | dict)
    is_flag = cell.lower() in cells.BOOLEANS and not cell[0].isdigit()
    return is_flag or cell[0] in "[{" or _RESTRICTING_TEXT.search(cell) is not None
