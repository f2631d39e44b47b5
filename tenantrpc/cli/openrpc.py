import click

from tenantrpc.cli.options import setting_options


@click.command()
@click.option("--operator", is_flag=True, help="Describe /operator/rpc instead.")
@setting_options("procedures")
def openrpc(operator: bool, procedures: str | None) -> None:
    """Print the API's OpenRPC document."""
    from tenantrpc.sdk.source import own_text

    click.echo(own_text(procedures, for_operator=operator).encode(), nl=False)
