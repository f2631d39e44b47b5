import json
import sys
from typing import Any

import click

from tenantrpc.cli.common.failures import Failure
from tenantrpc.cli.common.remote import CONNECTION_HELP, complete_method, connect
from tenantrpc.cli.common.text import decode, json_text, undecoded_at
from tenantrpc.cli.common.values import Parsed


def _parse_json(text: str) -> Any:
    if text == "-":
        text = decode(sys.stdin.buffer.read())
    if undecoded_at(text):
        raise ValueError("Give the JSON as UTF-8 or UTF-16")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}. "
            """Give JSON, quoted for your shell: '{"name": "CI"}'"""
        ) from None
    except RecursionError:
        raise ValueError("This JSON nests too deeply") from None


def parse_params(text: str) -> Any:
    if not isinstance(params := _parse_json(text), dict | list):
        raise ValueError("Give a JSON object, or an array of params in order")
    return params


def parse_object(text: str) -> Any:
    if not isinstance(given := _parse_json(text), dict):
        raise ValueError("Give a JSON object. An empty one is {}")
    return given


params_type = Parsed("json", parse_params)
object_type = Parsed("json", parse_object)


@click.command(epilog=CONNECTION_HELP)
@click.argument("method", shell_complete=complete_method)
@click.argument("params", metavar="[JSON]", type=params_type, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the result on one line, and an error as JSON.")
def call(method: str, params: Any, as_json: bool) -> None:
    """Call any procedure, and print its result.

    JSON is its input; - reads it from standard input. A subscription prints one line an event.

    \b
      tenantrpc call persona.create '{"name": "Support"}'
    """
    client = connect()
    try:
        click.echo(json_text(client.call(method, params), indent=None if as_json else 2))
    except Failure as failure:
        # This is how /rpc refuses a subscription.
        if failure.reason != "METHOD_NOT_ALLOWED":
            raise
        for event in client.events(method, params):
            click.echo(json_text(event))
