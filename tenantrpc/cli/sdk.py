import importlib
from pathlib import Path

import click

from tenantrpc.cli.common.options import refuse_procedures_with, setting_options


@click.group()
def sdk() -> None:
    """Generate a client from the OpenRPC document."""


def _add_language(language: str, summary: str) -> None:
    @sdk.command(language, help=summary)
    @click.option(
        "--out",
        required=True,
        metavar="DIR",
        type=click.Path(file_okay=False, path_type=Path),
        help="The folder to write the package to.",
    )
    @click.option("--from", "source", metavar="PATH_OR_URL", help="Read this document, not this server's.")
    @click.option("--name", metavar="NAME", help="The package's name.  [default: from the App's title]")
    @click.option("--operator", is_flag=True, help="Write the operator's client, which calls /operator/rpc.")
    @setting_options("procedures")
    @click.option("--force", is_flag=True, help="Replace files in DIR that this command did not make.")
    def generate(
        out: Path, source: str | None, name: str | None, operator: bool, procedures: str | None, force: bool
    ) -> None:
        from tenantrpc.sdk.api import read_api
        from tenantrpc.sdk.output import write_files
        from tenantrpc.sdk.source import load_document, own_document

        if source is None:
            api = read_api(own_document(procedures, for_operator=operator))
        else:
            refuse_procedures_with("--from")
            api = read_api(load_document(source, for_operator=operator))
        if operator and not api.for_operator:
            raise click.UsageError("This is the tenants' document. Give --from /operator/openrpc.json.")
        generator = importlib.import_module(f"tenantrpc.sdk.{language}")
        for file in write_files(out, generator.generate(api, name), force=force):
            click.echo(f"Replaced {out / file}, which this command had not made.", err=True)
        click.echo(f"Wrote a client of {len(api.key_methods)} procedures.")
        click.echo(f"Unless it is given another address, it sends its key to {api.default_url}.")
        click.echo("Install it with:")
        click.echo(f"  {generator.install_command(api, name, out.resolve())}")


_add_language("python", "Generate a Python package with a sync and an async client.")
_add_language("typescript", "Generate a TypeScript package, with tRPC's AppRouter type.")
