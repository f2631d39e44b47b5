"""Unique fields: refusing a clash, and finding the records that clash already. No value is ever shown."""

from collections.abc import Sequence
from urllib.parse import unquote

import pymongo
from pymongo.errors import BulkWriteError

from schemas.errors import ApiError
from server.records.declarations import DeclaredIndex
from server.records.field_paths import stored_path, value_at
from server.records.matching import Condition, matches
from server.store.database import Document
from server.store.indexes.builds import BlockingCollection
from server.store.tenant import TenantCollection

_DUPLICATE_KEY = 11000
_MOST_SHOWN = 20
_SEARCH_SECONDS = 3600


def new_values(index: DeclaredIndex, before: Document | None, after: Document) -> list[Condition]:
    """The values that a write adds to a unique index: none, if the record lacks one or had them before."""
    paths = map(stored_path, index.unique)
    claimed = [Condition(path, "$eq", value_at(after, path)) for path in paths]
    return (
        []
        if any(each.value is None for each in claimed) or (before and matches(before, claimed))
        else claimed
    )


async def require_free(records: TenantCollection, index: DeclaredIndex, claimed: list[Condition]) -> None:
    if await records.find({path: {"$eq": value} for path, _, value in claimed}, limit=1, without=["data"]):
        raise _taken(index.collection, index.unique)


def clash_in(error: BulkWriteError, collection: str) -> ApiError | None:
    """Return ALREADY_EXISTS if a unique index refused the write. It may be another version's index."""
    for fault in error.details["writeErrors"]:
        if fault["code"] == _DUPLICATE_KEY:
            paths = [path for path in fault.get("keyPattern", ()) if path.startswith("data.")]
            return _taken(collection, [unquote(path.removeprefix("data.")) for path in paths] or ["id"])
    return None


def describe_duplicates(records: BlockingCollection, index: DeclaredIndex) -> str | None:
    """Name the records that keep a unique index from being built, if there are any. It blocks."""
    values = [f"${stored_path(field)}" for field in index.unique]
    group = {
        "_id": {"organization": "$organization_id", "environment": "$environment", "values": values},
        "ids": {"$minN": {"input": "$_id", "n": _MOST_SHOWN}},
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


def _taken(collection: str, fields: Sequence[str]) -> ApiError:
    message = (
        f"Another record in {collection} has this {' and '.join(fields)}. Use that one, or another value."
    )
    return ApiError("ALREADY_EXISTS", message, fields=list(fields))
