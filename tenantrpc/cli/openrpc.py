import click

from tenantrpc.cli.options import setting_options


@click.command()
@setting_options("procedures")
def openrpc(procedures: str | None) -> None:
    """Print the API's OpenRPC document."""
    from server.rpc.openrpc import build_document, render
    from tenantrpc.registry import load_procedures

    click.echo(render(build_document(load_procedures(procedures).values())).encode(), nl=False)
