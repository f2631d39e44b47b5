import dataclasses
import sys
from typing import Any

import click

from tenantrpc.cli.call import params_type
from tenantrpc.cli.common.failures import Failure
from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import CONNECTION_HELP, connect, key_id_argument, show_secret, tell
from tenantrpc.cli.common.text import json_text, printable
from tenantrpc.cli.common.values import Parsed, parse_expiry, parse_quota, parse_rate_limit
from tenantrpc.cli.keys.importing import import_keys
from tenantrpc.cli.keys.rotation import rotate
from tenantrpc.cli.keys.table import Key, key_table


@click.group(commands=[rotate, import_keys], epilog=CONNECTION_HELP)
def keys() -> None:
    """Manage API keys on a running server."""


@keys.command("list")
@click.option("--include-revoked", is_flag=True, help="Show revoked keys too.")
@json_option
def list_keys(include_revoked: bool, as_json: bool) -> None:
    """Show the keys that yours may manage."""
    found = connect().call("apiKeys.list", {"includeRevoked": include_revoked})
    click.echo(json_text(found) if as_json else key_table(found))


@keys.command()
@click.argument("name")
@click.option("--role", type=click.Choice(["admin", "partner", "member"]), help="[default: member]")
@click.option("--scope", "scopes", multiple=True, help="Repeat for more.  [default: personas:read, chat]")
@click.option("--environment", type=click.Choice(["live", "test"]), help="[default: your key's]")
@click.option("--expires", type=Parsed("when", parse_expiry), help="90d, or 2030-01-31T09:00:00Z.")
@click.option("--rate-limit", type=Parsed("limit", parse_rate_limit), help="Or none.  [default: 1000/1h]")
@click.option("--quota", type=Parsed("quota", parse_quota), help="500/day, 10000/month or 100/lifetime.")
@click.option("--allowed-ip", "ips", multiple=True, metavar="CIDR", help="Repeat for more.")
@click.option("--persona", metavar="ID", help="The one persona that the key may reach.")
@click.option("--owner", metavar="ID", help="A member, or none for the organization.  [default: your key's]")
@click.option("--metadata", type=params_type, help="A JSON object to keep with the key.")
@json_option
def create(name: str, as_json: bool, **flags: Any) -> None:
    """Make a key, and print its secret this once."""
    settings = {
        "role": flags["role"],
        "scopes": flags["scopes"] or None,
        "environment": flags["environment"],
        "expiresAt": flags["expires"],
        "quota": flags["quota"],
        "allowedIps": flags["ips"] or None,
        "personaId": flags["persona"],
        "ownerId": flags["owner"],
        "metadata": flags["metadata"],
        **(flags["rate_limit"] or {}),
    }
    given = {field: value for field, value in settings.items() if value is not None}
    if flags["owner"] == "none":
        given["ownerId"] = None
    key = connect().call("apiKeys.create", {"name": name, **given})
    show_secret(key, as_json, f"Created {key['id']}, with the scopes: {', '.join(key['scopes']) or 'none'}.")


@keys.command("finish-rotation")
@key_id_argument
@json_option
def finish_rotation(key_id: str, as_json: bool) -> None:
    """End a rotation's grace period now."""
    _show(connect().call("apiKeys.finishRotation", {"id": key_id}), as_json, "now has only its newest secret")


@keys.command()
@key_id_argument
@json_option
def disable(key_id: str, as_json: bool) -> None:
    """Refuse a key until it is enabled again."""
    _show(connect().call("apiKeys.update", {"id": key_id, "enabled": False}), as_json, "is disabled")


@keys.command()
@key_id_argument
@json_option
def enable(key_id: str, as_json: bool) -> None:
    """Let a disabled key work again."""
    _show(connect().call("apiKeys.update", {"id": key_id, "enabled": True}), as_json, "is enabled")


@keys.command("report-leak")
def report_leak() -> None:
    """End a leaked secret, which is read from standard input. It needs no key of your own."""
    text = (
        click.prompt("The leaked secret", hide_input=True, err=True)
        if sys.stdin.isatty()
        else sys.stdin.read()
    )
    if len(text.strip().splitlines()) != 1:
        raise click.UsageError("Give one secret on standard input.")
    dataclasses.replace(connect(), key="", organization_id="").call("apiKeys.reportLeak", {"key": text})
    click.echo("Reported. If that was a secret of this server's, it no longer works.")


@keys.command()
@key_id_argument
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@json_option
def revoke(key_id: str, yes: bool, as_json: bool) -> None:
    """End a key for good. On a terminal, asks first."""
    client = connect()
    if not yes and sys.stdin.isatty():
        try:
            label = _label(client.call("apiKeys.get", {"id": key_id}))
        except Failure as failure:
            if failure.reason != "SCOPE_MISSING":  # A key may be allowed to revoke, yet not to read.
                raise
            label = printable(key_id)
        if client.call("auth.whoami")["keyId"] == key_id:
            tell("This is the key that you are calling with.")
        click.confirm(f"Revoke {label}? This cannot be undone.", abort=True, err=True)
    result = client.call("apiKeys.revoke", {"id": key_id})
    click.echo(json_text(result) if as_json else f"{key_id} is revoked.")


def _label(key: Key) -> str:
    return printable(f"{key['id']} ({key['name']})")


def _show(key: Key, as_json: bool, state: str) -> None:
    click.echo(json_text(key) if as_json else f"{_label(key)} {state}.")
