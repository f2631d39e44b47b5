import click

from tenantrpc.cli.common.options import setting_options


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
    from server.rpc.describe.openapi import build_openapi
    from server.rpc.describe.openrpc import render
    from tenantrpc.loader.registry import load_api

    api = load_api(procedures)
    click.echo(render(build_openapi(api.document, api.schemas)).encode(), nl=False)
