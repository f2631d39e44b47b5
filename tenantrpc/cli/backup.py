from pathlib import Path
from typing import Any

import click

from tenantrpc.cli.common.options import setting_options


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@setting_options("data_dir", "mongod", "mongo_url")
def backup(file: Path, **where: Any) -> None:
    """Write the whole database to FILE, whether or not a server runs."""
    import asyncio

    from server.migrations import MIGRATIONS
    from server.store.backup import write_backup
    from server.store.database import Database
    from server.store.migrations import stored_version
    from tenantrpc.cli.common.database import on_database

    async def write(database: Database) -> int:
        # An older format is saved as it is, since a backup is what one makes before an upgrade.
        await stored_version(database, MIGRATIONS)
        return await asyncio.to_thread(write_backup, database, file)

    count = on_database(write, prepare=False, **where)
    click.echo(f"Wrote {count} documents to {file}.")


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@setting_options("data_dir", "mongod", "mongo_url")
def restore(file: Path, **where: Any) -> None:
    """Fill an empty database from a backup."""
    import asyncio

    from server.migrations import MIGRATIONS
    from server.store.backup import restore_backup
    from tenantrpc.cli.common.database import on_database

    count = on_database(
        lambda database: asyncio.to_thread(restore_backup, database, file, MIGRATIONS),
        may_create=True,
        prepare=False,
        **where,
    )
    click.echo(f"Restored {count} documents.")
