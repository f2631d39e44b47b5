import click

from tenantrpc.cli.options import setting_options


@click.command()
@click.option("--operator", is_flag=True, help="Describe /operator/rpc instead.")
@setting_options("procedures")
def openrpc(operator: bool, procedures: str | None) -> None:
    """Print the API's OpenRPC document."""
    from tenantrpc.sdk.source import own_text

    click.echo(own_text(procedures, for_operator=operator).encode(), nl=False)


@click.command()
@setting_options("procedures")
def openapi(procedures: str | None) -> None:
    """Print the API's OpenAPI document."""
    from server.rpc.openapi import build_openapi
    from server.rpc.openrpc import render
    from tenantrpc.registry import load_api

    click.echo(render(build_openapi(load_api(procedures))).encode(), nl=False)
