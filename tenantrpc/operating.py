"""Running an operator's command on the database, whether or not a server is up."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

import procedures  # noqa: F401  (its modules declare the indexes)
from schemas.errors import ApiError
from server.settings import SetupError
from server.store import layout
from server.store.database import Database, StoreError, connect
from server.store.embedded import EmbeddedDatabase

T = TypeVar("T")


def on_database(
    work: Callable[[Database], Awaitable[T]],
    *,
    data_dir: str,
    mongo_url: str | None,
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
                await layout.prepare(database)
            return await work(database)

    with contextlib.nullcontext(mongo_url) if mongo_url else EmbeddedDatabase(data_dir).borrowed() as url:
        try:
            return asyncio.run(run(url))
        except ApiError as error:
            raise SetupError(error.message) from None
        except StoreError:
            raise SetupError(
                "MongoDB failed during the command. Check that it is up, and try again."
            ) from None
