from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import show_secret
from tenantrpc.cli.common.text import json_text, table
from tenantrpc.cli.operator.direct import database_options, validated

if TYPE_CHECKING:
    from server.auth.records import KeyRecord


@click.group("operator-keys")
def operator_keys() -> None:
    """Manage operator keys, straight on the database."""


@operator_keys.command()
@click.argument("name")
@click.option(
    "--allowed-ip", "ips", multiple=True, metavar="CIDR", help="Where the key works from. Repeat for more."
)
@json_option
@database_options
def create(name: str, ips: tuple[str, ...], as_json: bool, **where: Any) -> None:
    """Make an operator key, and print its secret this once.

    The key calls /operator/rpc, and acts as an admin of any organization.
    """
    from schemas.keys import NewKey
    from server.services.operator import keys
    from tenantrpc.cli.common.database import on_database

    flags = {"name": "NAME", "allowedIps": "--allowed-ip"}
    wanted = validated(NewKey, {"name": name, "allowedIps": list(ips)}, flags)
    key, secret = on_database(
        lambda db: keys.create(db, wanted.name, wanted.allowed_ips or []), may_create=True, **where
    )
    show_secret(
        {"keyId": key.id, "key": secret}, as_json, f"Created {key.id}, which reaches every organization."
    )


@operator_keys.command("list")
@click.option("--include-revoked", is_flag=True, help="Show revoked keys too.")
@json_option
@database_options
def list_keys(include_revoked: bool, as_json: bool, **where: Any) -> None:
    """Show the operator keys."""
    from server.services.operator import keys
    from tenantrpc.cli.common.database import on_database

    found = [
        _view(key) for key in on_database(keys.list_keys, **where) if include_revoked or not key.revoked_at
    ]
    headings = ["ID", "START", "ROLE", "STATE", "CREATED", "ALLOWED IPS", "NAME"]
    click.echo(json_text(found) if as_json else table(headings, map(_cells, found)))


@operator_keys.command()
@click.argument("key_id")
@json_option
@database_options
def revoke(key_id: str, as_json: bool, **where: Any) -> None:
    """End an operator key for good. Once this returns, no server accepts it."""
    if not (key_id.startswith("key_") and key_id.isprintable()):
        raise click.BadParameter(
            "Give the key's id, which starts with key_. `operator-keys list` shows them.", param_hint="KEY_ID"
        )
    from server.services.operator import keys
    from tenantrpc.cli.common.database import on_database

    on_database(lambda db: keys.revoke(db, key_id), **where)
    click.echo(json_text({"revoked": True}) if as_json else f"{key_id} is revoked.")


def _view(key: "KeyRecord") -> dict[str, Any]:
    from schemas.base import format_time

    return {
        "id": key.id,
        "name": key.name,
        "start": key.start,
        "role": "operator",
        "allowedIps": key.allowed_ips,
        "createdAt": format_time(key.created_at),
        "revokedAt": format_time(key.revoked_at) if key.revoked_at else None,
    }


def _cells(key: dict[str, Any]) -> list[str]:
    state, addresses = "revoked" if key["revokedAt"] else "active", ",".join(key["allowedIps"]) or "any"
    return [key["id"], key["start"], key["role"], state, key["createdAt"][:10], addresses, key["name"]]
