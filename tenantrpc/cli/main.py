"""The entry point. Commands import the server only when they run, so that --help answers at once."""

import sys

import click

from schemas.version import VERSION
from server.settings import SetupError
from tenantrpc.cli.backup import backup, restore
from tenantrpc.cli.call import call
from tenantrpc.cli.common.env_file import load_env_file
from tenantrpc.cli.completion import completion
from tenantrpc.cli.keys.commands import keys
from tenantrpc.cli.openrpc import openapi, openrpc
from tenantrpc.cli.operator.credits import credits
from tenantrpc.cli.operator.jobs import jobs
from tenantrpc.cli.operator.operator_keys import operator_keys
from tenantrpc.cli.operator.orgs import orgs
from tenantrpc.cli.operator.plans import plans
from tenantrpc.cli.operator.statements import statements
from tenantrpc.cli.operator.usage import usage
from tenantrpc.cli.sdk import sdk
from tenantrpc.cli.serve import serve
from tenantrpc.cli.sources import sources


@click.group(
    commands=[
        serve,
        orgs,
        plans,
        credits,
        statements,
        usage,
        jobs,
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
