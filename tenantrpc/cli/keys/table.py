"""Keys, as a table for people."""

from typing import Any

from tenantrpc.cli.common.text import table
from tenantrpc.cli.common.values import format_quota, format_window

Key = dict[str, Any]


def key_table(keys: list[Key]) -> str:
    """The columns of quotas and of due rotations are there only if a key has one."""
    rotations = any(key["rotateBy"] for key in keys)
    quotas = any(key["quota"] for key in keys)
    headings = [
        "ID",
        "START",
        "STATE",
        "LIMIT",
        *(["QUOTA"] if quotas else []),
        "LAST USED",
        "EXPIRES",
        *(["ROTATE BY"] if rotations else []),
        "NAME",
    ]
    return table(headings, (_cells(key, quotas, rotations) for key in keys))


def _cells(key: Key, quotas: bool, rotations: bool) -> list[str]:
    limit = format_window({"max": key["rateLimitMax"], "timeWindow": key["rateLimitTimeWindow"]})
    quota = format_quota(key["quota"]) if key["quota"] else "none"
    return [
        key["id"],
        key["start"] or "-",
        key["state"],
        limit if key["rateLimitEnabled"] else "none",
        *([quota] if quotas else []),
        (key["lastUsedAt"] or "never")[:10],
        (key["expiresAt"] or "never")[:10],
        *([(key["rotateBy"] or "never")[:10]] if rotations else []),
        key["name"],
    ]
