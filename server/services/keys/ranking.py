"""Paging through keys in an order that the database does not hold.

A key's last use is stored apart from it, and the newest uses are in memory. So the few fields that decide
the order are read for every key, and only the best page is kept.
"""

from collections.abc import AsyncIterator
from typing import Generic, TypeVar

from server.auth.records import KeyRecord
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.services.keys.views import usage_of_all
from server.store.cursors import decode_cursor, encode_cursor, invalid_cursor
from server.store.database import Document
from server.usage.store import KeyUsage

T = TypeVar("T")
Position = tuple[str, str]
"""What a key sorts by, and its id."""

_READ = {
    *("id", "organization_id", "name", "role", "environment", "scopes"),
    *("created_at", "enabled_at", "expires_at", "rotated_at", "secret_ended_at"),
    *("enabled", "revoked_at", "previous_expires_at", "previous_issued_at"),
}
_NOT_READ = ["lookups", *(KeyRecord.__dataclass_fields__.keys() - _READ)]


async def scan(
    ctx: Context, where: Document, *, with_usage: bool
) -> AsyncIterator[tuple[KeyRecord, KeyUsage]]:
    """Yield the keys that match, with only their names, roles, scopes, states and times filled in."""
    unused = KeyUsage()
    async for documents, _ in visible_keys(ctx).slices(where, without=_NOT_READ):
        usage = await usage_of_all(ctx, [each["_id"] for each in documents]) if with_usage else {}
        async for document in ctx.slots.paced(documents):
            yield KeyRecord.from_document(document), usage.get(document["_id"], unused)


class Ranking(Generic[T]):
    """Counts what it is given, and keeps the page that follows a cursor.

    A cursor names a position in the order, so keys that come and go do not shift the pages after it.
    """

    def __init__(self, order: str, cursor: str | None, limit: int, *, descending: bool = False) -> None:
        self.total = 0
        self._order = f"-{order}" if descending else order
        self.after = self._parse(cursor) if cursor else None
        self._limit = limit
        self._descending = descending
        self._kept: list[tuple[Position, T]] = []

    def add(self, position: Position, item: T) -> None:
        self.total += 1
        if self.after is None or (position < self.after if self._descending else position > self.after):
            self._kept.append((position, item))
            if len(self._kept) > self._limit + 1000:
                self._trim()

    def page(self) -> tuple[list[T], str | None]:
        """The items in order, and the cursor of the next page."""
        self._trim()
        items = [item for _, item in self._kept[: self._limit]]
        if len(self._kept) <= self._limit:
            return items, None
        return items, encode_cursor([self._order, *self._kept[self._limit - 1][0]])

    def _trim(self) -> None:
        self._kept.sort(key=lambda each: each[0], reverse=self._descending)
        del self._kept[self._limit + 1 :]

    def _parse(self, cursor: str) -> Position:
        match decode_cursor(cursor):
            case [self._order, str(value), str(key_id)]:
                return value, key_id
        raise invalid_cursor()
