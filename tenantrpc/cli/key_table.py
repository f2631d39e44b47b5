"""Keys, as a table for people."""

from datetime import UTC, datetime
from typing import Any

from tenantrpc.cli.text import printable
from tenantrpc.cli.values import format_duration

Key = dict[str, Any]


def table_lines(keys: list[Key]) -> list[str]:
    """Lay keys out as a table.

    Nothing is cut or wrapped, so that an id can be copied and a line found with grep.
    """
    rows = [["ID", "START", "STATE", "LIMIT", "LAST USED", "EXPIRES", "NAME"], *map(_cells, keys)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _cells(key: Key) -> list[str]:
    limit = f"{key['rateLimitMax']}/{format_duration(key['rateLimitTimeWindow'] // 1000)}"
    cells = [
        key["id"],
        key["start"] or "-",
        _state(key),
        limit if key["rateLimitEnabled"] else "none",
        (key["lastUsedAt"] or "never")[:10],
        (key["expiresAt"] or "never")[:10],
        key["name"],
    ]
    return list(map(printable, cells))


def _state(key: Key) -> str:
    if key["revokedAt"]:
        return "revoked"
    if key["expiresAt"] and datetime.fromisoformat(key["expiresAt"]) <= datetime.now(UTC):
        return "expired"
    if not key["enabled"]:
        return "disabled"
    return "rotating" if key["previousExpiresAt"] else "active"
