"""Keys, as a table for people."""

from datetime import UTC, datetime
from typing import Any

from tenantrpc.cli.text import table
from tenantrpc.cli.values import format_quota, format_window

Key = dict[str, Any]


def key_table(keys: list[Key]) -> str:
    """The column of quotas is there only if a key has one."""
    quotas = any(key["quota"] for key in keys)
    headings = [
        "ID",
        "START",
        "STATE",
        "LIMIT",
        *(["QUOTA"] if quotas else []),
        "LAST USED",
        "EXPIRES",
        "NAME",
    ]
    return table(headings, (_cells(key, quotas) for key in keys))


def _cells(key: Key, quotas: bool) -> list[str]:
    limit = format_window({"max": key["rateLimitMax"], "timeWindow": key["rateLimitTimeWindow"]})
    quota = format_quota(key["quota"]) if key["quota"] else "none"
    return [
        key["id"],
        key["start"] or "-",
        _state(key),
        limit if key["rateLimitEnabled"] else "none",
        *([quota] if quotas else []),
        (key["lastUsedAt"] or "never")[:10],
        (key["expiresAt"] or "never")[:10],
        key["name"],
    ]


def _state(key: Key) -> str:
    if key["revokedAt"]:
        return "revoked"
    if key["expiresAt"] and datetime.fromisoformat(key["expiresAt"]) <= datetime.now(UTC):
        return "expired"
    if not key["enabled"]:
        return "disabled"
    return "rotating" if key["previousExpiresAt"] else "active"
