"""Unique fields: refusing a clash, and finding the records that clash already. No value is ever shown."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import pymongo
from pymongo.errors import BulkWriteError

from schemas.errors import ApiError
from server.fairness.slots import TenantSlots
from server.records.declarations import DeclaredIndex
from server.records.field_paths import stored_path, value_at
from server.records.matching import Condition, matches, sort_key
from server.store.database import Document
from server.store.indexes.builds import BlockingCollection
from server.store.tenant import TenantCollection

_DUPLICATE_KEY = 11000
_MOST_SHOWN = 20
_SEARCH_SECONDS = 3600


def new_values(index: DeclaredIndex, before: Document | None, after: Document) -> list[Any]:
    """The values that a write adds to a unique index: none, if the record lacks one or had them before."""
    paths = map(stored_path, index.unique)
    added = [Condition(path, "$eq", value_at(after, path)) for path in paths]
    if any(each.value is None for each in added) or (before and matches(before, added)):
        return []
    return [each.value for each in added]


async def require_free(
    records: TenantCollection, index: DeclaredIndex, added: Sequence[list[Any]], slots: TenantSlots
) -> None:
    """Raise ALREADY_EXISTS if two of the `new_values` in `added` are equal, or a record has one of them."""
    taken = _taken(index.collection, index.unique, is_global=index.is_global)
    keys = {sort_key(values) async for values in slots.paced(added)}
    if len(keys) < len(added):
        raise taken
    paths = [stored_path(field) for field in index.unique]
    where = {path: {"$in": [values[at] for values in added]} for at, path in enumerate(paths)}
    if len(paths) == 1 or len(added) == 1:
        if await records.aggregate(where, [{"$limit": 1}, {"$project": {"_id": True}}]):
            raise taken
        return
    # The filter also matches a record that has one field of one row, and another field of another.
    found = await records.aggregate(where, [{"$project": {"values": [f"${path}" for path in paths]}}])
    async for record in slots.paced(found):
        if sort_key(record["values"]) in keys:
            raise taken


def clash_in(error: BulkWriteError, collection: str) -> ApiError | None:
    """Return ALREADY_EXISTS if a unique index refused the write. It may be another version's index."""
    for fault in error.details["writeErrors"]:
        if fault["code"] == _DUPLICATE_KEY:
            paths = fault.get("keyPattern", ())
            fields = [unquote(path.removeprefix("data.")) for path in paths if path.startswith("data.")]
            return _taken(collection, fields or ["id"], is_global="organization_id" not in paths)
    return None


def describe_duplicates(records: BlockingCollection, index: DeclaredIndex) -> str | None:
    """Name the records that keep a unique index from being built, if there are any. It blocks."""
    values = [f"${stored_path(field)}" for field in index.unique]
    owner = "all organizations" if index.is_global else "$organization_id"
    label = {"$concat": ["$_id", " of ", "$organization_id"]} if index.is_global else "$_id"
    group = {
        "_id": {"organization": owner, "environment": "$environment", "values": values},
        "ids": {"$minN": {"input": label, "n": _MOST_SHOWN}},
        "count": {"$sum": 1},
    }
    stages: list[Document] = [
        {"$match": index.model.document["partialFilterExpression"]},
        {"$group": group},
        {"$match": {"count": {"$gt": 1}}},
        {"$unset": "_id.values"},
        {"$sort": {"ids": 1}},
        {"$limit": _MOST_SHOWN + 1},
    ]
    with pymongo.timeout(_SEARCH_SECONDS):
        groups = list(records.aggregate(stages, allowDiskUse=True))
    if not groups:
        return None
    shown = "; ".join(map(_describe, groups[:_MOST_SHOWN])) + ("; and others" if groups[_MOST_SHOWN:] else "")
    return (
        f"In {index.collection}, {' with '.join(index.unique)} is declared unique, but these records share a "
        f"value: {shown}. Change or delete all but one of each group. New duplicates are refused meanwhile."
    )


def _describe(group: Document) -> str:
    ids, tenant = group["ids"], group["_id"]
    more = f" and {group['count'] - len(ids)} more" if group["count"] > len(ids) else ""
    return f"{', '.join(ids)}{more} ({tenant['organization']}, {tenant['environment']})"


def _taken(collection: str, fields: Sequence[str], *, is_global: bool) -> ApiError:
    advice = "Use another value." if is_global else "Use that one, or another value."
    message = f"Another record in {collection} has this {' and '.join(fields)}. {advice}"
    return ApiError("ALREADY_EXISTS", message, fields=list(fields))
