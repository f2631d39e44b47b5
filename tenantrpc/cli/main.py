"""The entry point. Commands import the server only when they run, so that --help answers at once."""

import sys

import click

from schemas.version import VERSION
from server.settings import SetupError
from tenantrpc.cli.backup import backup, restore
from tenantrpc.cli.call import call
from tenantrpc.cli.completion import completion
from tenantrpc.cli.credits import credits
from tenantrpc.cli.env_file import load_env_file
from tenantrpc.cli.keys import keys
from tenantrpc.cli.openrpc import openapi, openrpc
from tenantrpc.cli.operator_keys import operator_keys
from tenantrpc.cli.orgs import orgs
from tenantrpc.cli.plans import plans
from tenantrpc.cli.sdk import sdk
from tenantrpc.cli.serve import serve
from tenantrpc.cli.sources import sources
from tenantrpc.cli.usage import usage


@click.group(
    commands=[
        serve,
        orgs,
        plans,
        credits,
        usage,
        operator_keys,
        backup,
        restore,
        keys,
        sources,
        call,
        openrpc,
        openapi,
        sdk,
        completion,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(VERSION, prog_name="tenantrpc")
def tenantrpc() -> None:
    """A JSON-RPC and tRPC server with organization-scoped API keys and exact rate limits."""


def main() -> None:
    try:
        load_env_file()
        tenantrpc(prog_name="tenantrpc")
    except SetupError as error:
        sys.exit(f"Error: {error}")
