"""The text of a key: `<prefix>_<role>_<env>_<8 lookup><40 secret><6 checksum>`, in base62."""

import re
import secrets
import string
import zlib
from typing import NamedTuple

_BASE62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
_LOOKUP, _SECRET, _CHECKSUM = 8, 40, 6
_LONGEST_KEY = 512
_LABELS = r"[A-Za-z][A-Za-z0-9]{0,15}_(?:admin|partner|member|operator)_(?:live|test)_"
_SHAPE = re.compile(_LABELS + r"[0-9A-Za-z]{54}")
_START = re.compile(_LABELS + r"([0-9A-Za-z]{8})[0-9A-Za-z]{0,46}")


class KeyText(NamedTuple):
    whole: str
    start: str
    lookup: str


def _base62(number: int, width: int) -> str:
    digits = []
    for _ in range(width):
        number, digit = divmod(number, 62)
        digits.append(_BASE62[digit])
    return "".join(reversed(digits))


def _random(width: int) -> str:
    return _base62(secrets.randbelow(62**width), width)


def checksum(body: str) -> str:
    return _base62(zlib.crc32(body.encode()), _CHECKSUM)


def generate(prefix: str, role: str, environment: str) -> KeyText:
    lookup = _random(_LOOKUP)
    start = f"{prefix}_{role}_{environment}_{lookup}"
    body = start + _random(_SECRET)
    return KeyText(body + checksum(body), start, lookup)


def has_our_shape(text: str) -> bool:
    return _SHAPE.fullmatch(text) is not None


def could_be_a_key(text: str) -> bool:
    """Whether any system might have issued it, since an imported key may have any shape."""
    return 0 < len(text) <= _LONGEST_KEY and text.isprintable()


def is_operator_key(text: str) -> bool:
    """Whether the text claims to be an operator's key. It may still be wrong."""
    return "_operator_" in text and has_our_shape(text)


def checksum_matches(text: str) -> bool:
    return checksum(text[:-_CHECKSUM]) == text[-_CHECKSUM:]


def lookup_of(text: str) -> str:
    return text[-(_LOOKUP + _SECRET + _CHECKSUM) : -(_SECRET + _CHECKSUM)]


def lookup_in_start(text: str) -> str | None:
    """The lookup part of a text that is a key's start, with any more of the key."""
    found = _START.fullmatch(text)
    return found[1] if found else None


def imported_lookup(organization_id: str, sha256_hex: str) -> str:
    """Return the name that an imported key is found by.

    An imported key has no lookup part, so the start of its hash stands in, within its organization.
    """
    return f"{organization_id}:{sha256_hex[:16]}"
