"""Ids that sort by the time they were made, so that an id is also a page cursor."""

import secrets
from datetime import UTC, datetime

from schemas.base import to_milliseconds


def now() -> datetime:
    return to_milliseconds(datetime.now(UTC))


def first_id_at(prefix: str, moment: datetime) -> str:
    """Return the text that sorts just before every id made at `moment` or later."""
    return f"{prefix}_{min(round(moment.timestamp() * 1e6), 16**14 - 1):014x}"


def new_id(prefix: str) -> str:
    return first_id_at(prefix, datetime.now(UTC)) + secrets.token_hex(6)
