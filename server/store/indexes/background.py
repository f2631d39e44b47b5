"""Finishing, while a process serves, the built-in indexes that its start did not wait for."""

import contextlib
from collections.abc import AsyncIterator
from functools import partial

from server.store.database import Database
from server.store.indexes.reconciler import Reconciler, in_thread
from server.store.indexes.registry import build_missing, indexed_collections
from server.store.indexes.retention import apply_retention, retained_collections


@contextlib.asynccontextmanager
async def finishing_indexes(database: Database) -> AsyncIterator[None]:
    async with contextlib.aclosing(Reconciler()) as reconciler:
        for each in await retained_collections(database):
            reconciler.start(f"the retention index of {each.name}", partial(in_thread, apply_retention, each))
        for each in indexed_collections(database):
            reconciler.start(f"the indexes of {each.name}", partial(in_thread, build_missing, each))
        yield
