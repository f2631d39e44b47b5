from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option, setting_options
from tenantrpc.cli.common.remote import show_secret
from tenantrpc.cli.common.text import json_text, printable, table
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
@click.option("--read-only", is_flag=True, help="Let it read everything, and change nothing.")
@click.option("--scope", "scopes", multiple=True, metavar="SCOPE", help="Such as orgs:read. Repeat for more.")
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "procedures")
def create(
    name: str,
    ips: tuple[str, ...],
    read_only: bool,
    scopes: tuple[str, ...],
    as_json: bool,
    procedures: str | None,
    **where: Any,
) -> None:
    """Make an operator key, and print its secret this once.

    The key calls /operator/rpc, and acts as an admin of any organization. It may do everything, unless
    --read-only or --scope narrows it.
    """
    from schemas.keys import NewKey
    from server.services.operator import keys
    from tenantrpc.cli.common.database import on_database

    flags = {"name": "NAME", "allowedIps": "--allowed-ip"}
    wanted = validated(NewKey, {"name": name, "allowedIps": list(ips)}, flags)
    granted = _granted(read_only, scopes, procedures)
    key, secret = on_database(
        lambda db: keys.create(db, wanted.name, wanted.allowed_ips or [], granted), may_create=True, **where
    )
    show_secret(
        {"keyId": key.id, "key": secret}, as_json, f"Created {key.id}, which reaches every organization."
    )


def _granted(read_only: bool, scopes: tuple[str, ...], procedures: str | None) -> list[str]:
    from schemas.operator_scopes import READ_ALL
    from schemas.redaction import excerpt
    from schemas.scopes import ALL
    from server.rpc.operator_rights import known_scopes
    from tenantrpc.loader.registry import OPERATOR_PROCEDURES, load_api

    if not scopes:
        return [READ_ALL if read_only else ALL]
    if read_only:
        raise click.UsageError(f"Give --read-only or --scope, not both. As a scope, the first is {READ_ALL}.")
    known = known_scopes([*OPERATOR_PROCEDURES.values(), *load_api(procedures).operator_procedures.values()])
    for scope in scopes:
        if scope not in known:
            raise click.BadParameter(
                f"There is no scope {printable(excerpt(scope))}. Use any of: {', '.join(known)}. "
                "For those of your app's operator routers, pass --procedures.",
                param_hint="--scope",
            )
    return list(dict.fromkeys(scopes))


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
    headings = ["ID", "START", "ROLE", "STATE", "CREATED", "ALLOWED IPS", "NAME", "SCOPES"]
    click.echo(json_text(found) if as_json else table(headings, map(_cells, found)))


def _require_key_id(ctx: click.Context, param: click.Parameter, given: str) -> str:
    if not (ctx.resilient_parsing or (given.startswith("key_") and given.isprintable())):
        raise click.BadParameter(
            "Give the key's id, which starts with key_. `operator-keys list` shows them.", param_hint="KEY_ID"
        )
    return given


@operator_keys.command()
@click.argument("key_id", callback=_require_key_id)
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "public_url", "port")
def link(key_id: str, as_json: bool, public_url: str | None, port: int, **where: Any) -> None:
    """Print a one-time link into the console, for a session with this key's rights."""
    from schemas.base import format_time
    from server.auth.browser import public_origin
    from server.services.operator.console import LINK_MINUTES, issue_link
    from tenantrpc.cli.common.database import on_database

    origin = public_origin(public_url) or f"http://localhost:{port}"
    url, expires_at = on_database(lambda db: issue_link(db, key_id, origin), **where)
    if as_json:
        click.echo(json_text({"url": url, "expiresAt": format_time(expires_at)}))
    else:
        click.echo(f"This link opens the console. It works once, within {LINK_MINUTES} minutes:\n\n  {url}")


@operator_keys.command()
@click.argument("key_id", callback=_require_key_id)
@json_option
@database_options
def revoke(key_id: str, as_json: bool, **where: Any) -> None:
    """End an operator key for good. Once this returns, no server accepts it or its console sessions."""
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
        "scopes": key.scopes,
        "allowedIps": key.allowed_ips,
        "createdAt": format_time(key.created_at),
        "revokedAt": format_time(key.revoked_at) if key.revoked_at else None,
    }


def _cells(key: dict[str, Any]) -> list[str]:
    state, addresses = "revoked" if key["revokedAt"] else "active", ",".join(key["allowedIps"]) or "any"
    created, scopes = key["createdAt"][:10], ",".join(key["scopes"])
    return [key["id"], key["start"], key["role"], state, created, addresses, key["name"], scopes]
