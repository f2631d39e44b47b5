"""The format version of the stored data, and the way from an older version to this one.

`meta` holds the version. Migration number n turns version n into n + 1, and the version moves on only
when it has finished. So a migration that a crash cut short runs again at the next start.
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Sequence

from server.settings import SetupError
from server.store.database import Database, Document
from server.store.lease import Lease

log = logging.getLogger(__name__)

Migration = Callable[[Database], Awaitable[None]]
"""Must be safe to run again, over its own half-done work and beside a paused copy of itself."""

RESTORING = {"_id": "restoring"}

_FORMAT = {"_id": "format"}
_LEASE = Lease("locked_until", 15)
_POLL_SECONDS = 0.2


def format_version(migrations: Sequence[Migration]) -> int:
    return len(migrations) + 1


def require_known_format(version: int, migrations: Sequence[Migration]) -> None:
    if version > (known := format_version(migrations)):
        raise SetupError(
            f"The data has format version {version}, and this tenantrpc reads up to {known}. "
            "Upgrade tenantrpc; nothing was changed."
        )


async def stored_version(database: Database, migrations: Sequence[Migration]) -> int:
    """Return the data's format version, or refuse data that cannot be opened. New data gets the latest."""
    meta = database["meta"]
    if await meta.find_one(RESTORING):
        raise SetupError("A restore into this database did not finish. Run `tenantrpc restore` again.")
    while (stored := await meta.find_one(_FORMAT)) is None:
        await meta.update_one(_FORMAT, {"$setOnInsert": {"version": format_version(migrations)}}, upsert=True)
    require_known_format(stored["version"], migrations)
    return int(stored["version"])


async def migrate(database: Database, migrations: Sequence[Migration]) -> None:
    """Bring the data to the latest format. Of processes that start together, one works and the rest wait."""
    holder, waiting = secrets.token_hex(8), False
    while (version := await stored_version(database, migrations)) < format_version(migrations):
        if await _take_lease(database, version, holder):
            log.warning("upgrading the data from format version %d to %d", version, version + 1)
            await _run_leased(database, migrations[version - 1], version, holder)
            continue
        if not waiting:
            log.warning("waiting for another process to upgrade the data")
        waiting = True
        await asyncio.sleep(_POLL_SECONDS)


async def _take_lease(database: Database, version: int, holder: str) -> bool:
    """Take or renew the lease on the next migration."""
    free = {**_FORMAT, "version": version, "$or": [{"holder": holder}, _LEASE.expired]}
    done = await database["meta"].update_one(free, _LEASE.extend(holder=holder))
    return done.matched_count == 1


async def _run_leased(database: Database, migration: Migration, version: int, holder: str) -> None:
    """Run one migration while renewing the lease, and stop it if another process has taken over."""
    running = asyncio.ensure_future(migration(database))
    release: Document = {"$unset": {"holder": "", "locked_until": ""}}
    try:
        while not (await asyncio.wait([running], timeout=_LEASE.seconds / 5))[0]:
            if not await _take_lease(database, version, holder):
                return
        running.result()
        release["$set"] = {"version": version + 1}
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
        await database["meta"].update_one({**_FORMAT, "version": version, "holder": holder}, release)
