"""`orgs export` and `orgs delete`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from tenantrpc.cli.common.text import printable
from tenantrpc.cli.operator.direct import database_options, organization_argument

if TYPE_CHECKING:
    from server.store.database import Database


@click.command()
@organization_argument
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, readable=False, resolve_path=True, path_type=Path),
    help="A file, which only you can read, in place of standard output.",
)
@database_options
def export(organization_id: str, output: Path | None, **where: Any) -> None:
    """Write an organization's data as JSON Lines, with no secret or hash."""
    from server.services.admin_transaction import command_transaction
    from server.services.operator.export import chunks, record_export
    from server.store.private_file import private_file
    from tenantrpc.cli.common.database import on_database

    async def write(database: "Database", file: BinaryIO) -> None:
        await command_transaction(database, organization_id, record_export)
        async with contextlib.aclosing(chunks(database, organization_id)) as parts:
            async for part in parts:
                file.write(part)
        file.flush()

    with private_file(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
        on_database(lambda database: write(database, file), **where)
    if output:
        click.echo(f"Exported {organization_id} to {output}.")


@click.command()
@organization_argument
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@database_options
def delete(organization_id: str, yes: bool, **where: Any) -> None:
    """Delete an organization and all of its data but its last statements. On a terminal, asks first."""
    from server.auth.directory import Directory
    from server.services.operator.deletion import delete_organization
    from tenantrpc.cli.common.database import on_database

    if not yes and sys.stdin.isatty():
        found = on_database(lambda database: Directory(database).organizations([organization_id]), **where)
        if organization := found.get(organization_id):
            label = printable(f"{organization.id} ({organization.name})")
            question = f"Delete {label}, with all of its data? This cannot be undone."
            click.confirm(question, abort=True, err=True)
    on_database(lambda database: delete_organization(database, organization_id), **where)
    click.echo(f"Deleted {organization_id}.")
