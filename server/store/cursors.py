"""Page cursors: a position in a sorted list, as text that fits in a URL.

A list in order of id needs none of this, since its cursor is the last id.
"""

import base64
from typing import Any

import bson
import orjson
from bson.errors import BSONError

from schemas.errors import ApiError, invalid_field

_WITH_ZONES: bson.CodecOptions[dict[str, Any]] = bson.CodecOptions(tz_aware=True)


def encode_cursor(position: Any, *, typed: bool = False) -> str:
    """Write `position` as JSON. A `typed` one is a dict, and is written as BSON, which keeps stored types."""
    if typed:
        return base64.urlsafe_b64encode(bson.encode(position)).decode().rstrip("=")
    return base64.urlsafe_b64encode(orjson.dumps(position)).decode()


def decode_cursor(cursor: str, *, typed: bool = False) -> Any:
    """Return the position in a cursor. A client may have forged it, so the caller must check its shape."""
    try:
        content = base64.urlsafe_b64decode(cursor + "==")
        return bson.decode(content, _WITH_ZONES) if typed else orjson.loads(content)
    except (ValueError, BSONError):
        raise invalid_cursor() from None


def invalid_cursor() -> ApiError:
    return invalid_field(
        "cursor", "This is not a cursor of this list and sort. Send the last nextCursor back"
    )
