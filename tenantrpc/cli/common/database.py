"""Running an operator's command on the database, whether or not a server is up."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from procedures import ROUTERS  # noqa: F401  (its modules declare the indexes)
from schemas.errors import ApiError
from server.migrations import MIGRATIONS
from server.settings import SetupError
from server.store.connect.embedded import EmbeddedDatabase
from server.store.connect.mongo_faults import explain
from server.store.database import Database, StoreError, connect
from server.store.indexes.registry import create_indexes
from server.store.migrations import format_version, stored_version

T = TypeVar("T")


def on_database(
    work: Callable[[Database], Awaitable[T]],
    *,
    data_dir: str,
    mongo_url: str | None,
    mongod: str | None = None,
    may_create: bool = False,
    prepare: bool = True,
) -> T:
    if not (mongo_url or may_create or Path(data_dir).expanduser().is_dir()):
        raise SetupError(
            f"There is no data folder at {data_dir}. Pass the server's --data-dir or --mongo-url."
        )

    async def run(url: str) -> T:
        async with connect(url) as database:
            if prepare:
                await _require_current_format(database)
                await create_indexes(database)
            return await work(database)

    with (
        contextlib.nullcontext(mongo_url)
        if mongo_url
        else EmbeddedDatabase(data_dir, mongod).borrowed() as url
    ):
        try:
            return asyncio.run(run(url))
        except ApiError as error:
            raise SetupError(error.message) from None
        except StoreError as error:
            raise SetupError(f"The command did not finish. {explain(error)}") from None


async def _require_current_format(database: Database) -> None:
    """Refuse data that needs a migration.

    Only `serve` migrates: a command may be run while servers of the older release are still up.
    """
    if (version := await stored_version(database, MIGRATIONS)) < format_version(MIGRATIONS):
        raise SetupError(
            f"The data has the older format version {version}. Back it up, stop the servers of the older "
            "release, and run `tenantrpc serve` once to upgrade it."
        )
