"""Sorted reads, and the cursors of their pages.

A cursor holds the sort values of a page's last record, so it stays good whatever becomes of that record.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import bson
from bson import Decimal128
from pydantic import BaseModel

from schemas.errors import RefusedValue, invalid_field
from schemas.redaction import excerpt
from server.records.field_paths import FieldPath, stored_path, value_at
from server.records.filters import require_order
from server.records.matching import TYPE_ORDER, is_nan, sort_key, type_of
from server.store.cursors import decode_cursor, encode_cursor, invalid_cursor
from server.store.database import Document
from server.store.tenant import Batches, TenantCollection, fill_page

Fields = str | Sequence[str]
"""A field's name, or several."""
Keys = tuple[tuple[str, int], ...]
"""Stored paths, each with 1 for ascending or -1 for descending."""

# Lists are left out: nothing is sorted by one, and an index cannot answer a query for that type.
_TYPES = [name for name in TYPE_ORDER if name != "array"]
_MOST_FIELDS = 8
_LONGEST_POSITION = 1024


def field_names(fields: Fields) -> tuple[str, ...]:
    names = tuple(fields) if isinstance(fields, Sequence) and not isinstance(fields, str) else (fields,)
    if not (0 < len(names) <= _MOST_FIELDS and all(isinstance(name, str) for name in names)):
        raise ValueError(f"Give a field's name, or a tuple of 1 to {_MOST_FIELDS} names.")
    bare = [name.removeprefix("-") for name in names]
    if len(set(bare)) < len(bare) or "id" in bare[:-1]:
        raise ValueError("Name each field once, and `id` only last.")
    return names


def sort_keys(names: Sequence[str], *, newest_first: bool = False) -> Keys:
    """Return the sort keys.

    The id breaks ties in the last field's direction, so one index serves both ways.
    """
    keys = {stored_path(name.removeprefix("-")): -1 if name.startswith("-") else 1 for name in names}
    keys.setdefault("_id", -1 if newest_first or names[-1].startswith("-") else 1)
    return tuple(keys.items())


class Order:
    """The order that `sort=` asks for. That may be a client's input, so a fault in it is INVALID_INPUT."""

    def __init__(self, model: type[BaseModel], sort: Fields, *, newest_first: bool) -> None:
        try:
            names = field_names(sort)
            self.paths = [FieldPath(model, name.removeprefix("-")) for name in names]
            for path in self.paths:
                if path.holds_list or "" in path.names:
                    raise ValueError(f"{path} holds a list or has no name, so it has no order.")
                require_order(path)
        except ValueError as error:
            raise invalid_field("sort", excerpt(str(error))) from None
        self._keys = sort_keys(names, newest_first=newest_first)

    async def slices(
        self, records: TenantCollection, where: Document, limit: int | None, after: list[Any] | None = None
    ) -> Batches:
        """Yield the records in order, from just past the position `after`."""
        for part in self._ranges_after(after) if after else [{}]:
            # With a field that is fixed in the sort, MongoDB would not merge the ranges of an `in`.
            keys = [key for key in self._keys if "$eq" not in part.get(key[0], ())]
            slices = records.slices({"$and": [where, part]}, limit=limit, sort=keys)
            async with aclosing(slices):
                async for documents, size in slices:
                    yield documents, size
                    limit = limit and limit - len(documents)
            if limit == 0:
                return

    async def page(
        self, records: TenantCollection, where: Document, cursor: str | None, limit: int
    ) -> tuple[list[Document], str | None]:
        after = await self.position_of(cursor, records) if cursor else None
        found, has_more = await fill_page(self.slices(records, where, limit + 1, after), limit)
        # A record that changes during the read can be met twice.
        distinct = list({document["_id"]: document for document in found}.values())
        return distinct, self.cursor_at(found[-1]) if has_more else None

    def _ranges_after(self, position: list[Any]) -> Iterator[Document]:
        """Filters that together match all that follows `position`, in order.

        Each is one range of an index. Joined by `$or`, MongoDB might read and sort them whole.
        """
        for depth in reversed(range(len(self._keys))):
            path, direction = self._keys[depth]
            ties = {
                tied: {"$eq": value} for (tied, _), value in zip(self._keys[:depth], position, strict=False)
            }
            beyond = _above(position[depth]) if direction == 1 else _below(position[depth])
            for condition in beyond[:1] if path == "_id" else beyond:
                yield {**ties, path: condition}

    def position(self, document: Document) -> list[Any]:
        position = [value_at(document, path) for path, _ in self._keys]
        if any(isinstance(value, list) for value in position):
            message = f"The record {document['_id']} has a list in a field that it is sorted by."
            raise RefusedValue(message, path=["sort"])
        return position

    def rank(self, position: list[Any]) -> list[Any]:
        """Return a value that Python orders as MongoDB orders the records at such positions."""
        keys = zip(map(sort_key, position), self._keys, strict=True)
        return [key if direction == 1 else _Descending(key) for key, (_, direction) in keys]

    def cursor_at(self, document: Document) -> str:
        content: Document = {"order": _digest(self._keys), "at": self.position(document)}
        if len(bson.encode(content)) > _LONGEST_POSITION:
            # A cursor has to fit in a URL. These values are read from the record again.
            content |= {"at": _digest(content["at"]), "id": document["_id"]}
        return encode_cursor(content, typed=True)

    async def position_of(
        self, cursor: str, records: TenantCollection, view: Callable[[Document], Document] = dict
    ) -> list[Any]:
        if not isinstance(cursor, str) or len(cursor) > 2 * _LONGEST_POSITION:
            raise invalid_cursor()
        match decode_cursor(cursor, typed=True):
            case {"order": order} if order != _digest(self._keys):
                raise invalid_field("cursor", "This cursor is of another sort order. Start without one")
            case {"order": _, "at": [*values, str(record_id)]} if _are_stored_values([*values, record_id]):
                if len(values) + 1 == len(self._keys) and not any(isinstance(each, list) for each in values):
                    return [*values, record_id]
            case {"order": _, "at": bytes(digest), "id": record_id} if type(record_id) is str:
                document = await records.get(record_id)
                if document and _digest(position := self.position(view(document))) == digest:
                    return position
                raise invalid_field("cursor", "The record at this cursor has changed. Start without one")
        raise invalid_cursor()


@dataclass(frozen=True, slots=True)
class _Descending:
    key: Any

    def __lt__(self, other: "_Descending") -> bool:
        return bool(other.key < self.key)


def _above(value: Any) -> list[Document]:
    """Conditions for all that sorts after `value`. `$gt` alone stays within one type, and passes over NaN."""
    if value is None:
        return [{"$ne": None}]
    if is_nan(value):
        return [{"$nin": [None, math.nan]}]
    later = _TYPES[_TYPES.index(type_of(value)) + 1 :]
    return [{"$gt": value}, *([{"$type": later}] if later else [])]


def _below(value: Any) -> list[Document]:
    if value is None:
        return []
    if is_nan(value):
        return [{"$eq": None}]
    earlier = _TYPES[1 : _TYPES.index(type_of(value))]
    return [{"$lt": value}, {"$type": earlier} if earlier else {"$eq": math.nan}, {"$eq": None}]


def _are_stored_values(values: list[Any], depth: int = 0) -> bool:
    """Whether a record could hold these values. A forged cursor could hold a pattern or code instead."""

    def is_stored(value: Any) -> bool:
        if isinstance(value, dict):
            has_operator = any(name.startswith("$") for name in value)
            return not has_operator and _are_stored_values([*value.values()], depth + 1)
        if isinstance(value, list):
            return _are_stored_values(value, depth + 1)
        return type(value) is str or isinstance(value, bytes | int | float | Decimal128 | datetime | None)

    return depth < 100 and all(map(is_stored, values))


def _digest(values: Sequence[Any]) -> bytes:
    return hashlib.sha256(bson.encode({"": values})).digest()[:8]
