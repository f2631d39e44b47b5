"""What the commands that call a server share. Cheap to import, so that --help answers at once."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

from tenantrpc.cli.common.text import json_text, printable

if TYPE_CHECKING:
    from tenantrpc.cli.common.client import Client

CONNECTION_HELP = (
    "The server, key and organization come from TENANTRPC_URL, TENANTRPC_API_KEY and TENANTRPC_ORG_ID, "
    "or from .env."
)


def connect() -> "Client":
    from tenantrpc.cli.common.client import Client

    return Client.from_environment()


def tell(message: str) -> None:
    """Print words for people on standard error, which leaves standard output to the result."""
    click.echo(printable(message), err=True)


def show_secret(key: dict[str, Any], as_json: bool, news: str) -> None:
    """Print a secret alone on standard output, so that `KEY=$(tenantrpc keys create CI)` works."""
    if as_json:
        click.echo(json_text(key))
    else:
        tell(f"{news} The secret is shown only this once:")
        click.echo(printable(key["key"]))


def _require_id(ctx: click.Context, param: click.Parameter, key_id: str) -> str:
    if not ctx.resilient_parsing and not key_id.startswith("key_"):
        raise click.BadParameter("Give the key's id, which starts with key_. `keys list` shows them.")
    return key_id


def complete_key_id(ctx: click.Context, param: click.Parameter, typed: str) -> list[CompletionItem]:
    return _items(typed, [(key["id"], key["name"]) for key in _quietly("apiKeys.list") or []])


def complete_method(ctx: click.Context, param: click.Parameter, typed: str) -> list[CompletionItem]:
    methods = (_quietly("rpc.discover") or {}).get("methods", [])
    return _items(typed, [(method["name"], method["summary"]) for method in methods])


def _quietly(method: str) -> Any:
    try:
        return dataclasses.replace(connect(), timeout=3).call(method)
    except click.ClickException:
        return None


def _items(typed: str, choices: list[tuple[str, str]]) -> list[CompletionItem]:
    return [
        CompletionItem(printable(value), help=printable(text))
        for value, text in choices
        if value.startswith(typed)
    ]


key_id_argument = click.argument("key_id", callback=_require_id, shell_complete=complete_key_id)
