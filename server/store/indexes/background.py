"""Finishing, while a process serves, the index builds that its start did not wait for."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from server.store.connect.mongo_faults import explain
from server.store.database import Database, StoreError
from server.store.indexes.builds import PATIENCE_SECONDS, in_thread
from server.store.indexes.registry import build_missing, indexed_collections
from server.store.indexes.retention import apply_retention, retained_collections

log = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS = 600


@contextlib.asynccontextmanager
async def finishing_indexes(database: Database) -> AsyncIterator[None]:
    """Build what is missing in the background. MongoDB goes on with a build when this process stops."""
    jobs = {
        f"the indexes of {each.name}": partial(in_thread, build_missing, each)
        for each in indexed_collections(database)
    } | {
        f"the retention index of {each.name}": partial(in_thread, apply_retention, each)
        for each in await retained_collections(database)
    }
    tasks = [asyncio.create_task(finish_building(name, job)) for name, job in jobs.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def finish_building(name: str, job: Callable[[], Awaitable[None]]) -> None:
    """Run `job` until it succeeds, and log it only if it is slow or fails."""
    pause, was_logged = 1, False

    def announce() -> None:
        nonlocal was_logged
        was_logged = True
        log.warning("building %s in the background", name)

    while True:
        notice = asyncio.get_running_loop().call_later(2 * PATIENCE_SECONDS, announce)
        try:
            await job()
            break
        except StoreError as error:
            log.error("could not build %s; trying again in %d s. %s", name, pause, explain(error))
            was_logged = True
        finally:
            notice.cancel()
        await asyncio.sleep(pause)
        pause = min(pause * 4, _LONGEST_PAUSE_SECONDS)
    if was_logged:
        log.warning("built %s", name)
