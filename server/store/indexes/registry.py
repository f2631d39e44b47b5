"""Indexes: each module declares its own, and start-up makes those that are missing."""

import asyncio
from typing import Any

from pymongo import IndexModel
from pymongo.errors import OperationFailure

from server.store.database import Database
from server.store.indexes.builds import BlockingCollection, build, stored_indexes
from server.store.indexes.reconciler import in_thread, wait_briefly

_indexes: dict[str, list[IndexModel]] = {}


def declare_index(collection: str, *fields: str | tuple[str, Any], **options: Any) -> None:
    """Ask for an index. The module that owns `collection` calls this on import, beside its queries.

    On a collection that has documents already, a server may answer calls before a new index is ready.
    """
    _indexes.setdefault(collection, []).append(IndexModel(list(fields), **options))


def indexed_collections(database: Database) -> list[BlockingCollection]:
    return [database[name].delegate for name in _indexes]


async def create_indexes(database: Database) -> None:
    """Make the missing indexes that take no time, and begin the others.

    An empty collection gets all of its indexes here. So does data that has never had one, such as a
    restored backup, get its unique indexes: calls would go wrong without them.
    """
    collections = indexed_collections(database)
    missing = await asyncio.gather(*(asyncio.to_thread(missing_indexes, each) for each in collections))
    lacking = [(each, models) for each, models in zip(collections, missing, strict=True) if models]
    is_new = all(
        model in models
        for each, models in zip(collections, missing, strict=True)
        for model in filter(_is_essential, _indexes[each.name])
    )
    await asyncio.gather(*(in_thread(_build_before_use, each, models, is_new) for each, models in lacking))
    await wait_briefly(*(in_thread(build_missing, each) for each, _ in lacking))


def missing_indexes(collection: BlockingCollection) -> list[IndexModel]:
    """Return the declared indexes that are not ready as declared, those that calls depend on first."""
    ready = [index.spec for index in stored_indexes(collection).values() if index.is_ready]

    def is_ready(model: IndexModel) -> bool:
        # The name stands for the key.
        wanted = {name: value for name, value in model.document.items() if name != "key"}
        return any(all(spec.get(name) == value for name, value in wanted.items()) for spec in ready)

    missing = [model for model in _indexes[collection.name] if not is_ready(model)]
    return sorted(missing, key=lambda model: (not _is_essential(model), not _expires(model)))


def build_missing(collection: BlockingCollection) -> None:
    """Build the missing indexes one by one, so that one which MongoDB refuses does not cost the others."""
    refusals = []
    for model in missing_indexes(collection):
        try:
            build(collection, [model])
        except OperationFailure as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]


def _build_before_use(collection: BlockingCollection, models: list[IndexModel], is_new: bool) -> None:
    if collection.find_one({}, ["_id"]) is not None:
        models = [model for model in models if is_new and _is_essential(model)]
    if models:
        build(collection, models)


def _is_essential(model: IndexModel) -> bool:
    return bool(model.document.get("unique"))


def _expires(model: IndexModel) -> bool:
    return "expireAfterSeconds" in model.document
