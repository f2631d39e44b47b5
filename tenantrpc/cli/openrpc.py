import click

from tenantrpc.cli.options import refuse_procedures_with, setting_options


@click.command()
@click.option("--operator", is_flag=True, help="Describe /operator/rpc instead.")
@setting_options("procedures")
def openrpc(operator: bool, procedures: str | None) -> None:
    """Print the API's OpenRPC document."""
    from tenantrpc.sdk.source import own_text

    if operator:
        refuse_procedures_with("--operator")
    click.echo(own_text(procedures, for_operator=operator).encode(), nl=False)
