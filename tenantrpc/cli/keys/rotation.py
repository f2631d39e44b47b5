"""`keys rotate`, which must not lose the one reply that holds the new secret."""

import dataclasses
import os
import shlex
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.failures import Failure, OutcomeUnknown
from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import complete_key_id, connect, show_secret, tell
from tenantrpc.cli.common.text import json_text
from tenantrpc.cli.common.values import Parsed, parse_duration, parse_expiry
from tenantrpc.cli.keys.rotation_due import is_due, require_usable
from tenantrpc.cli.keys.table import Key

if TYPE_CHECKING:
    from tenantrpc.cli.common.client import Client

_PAUSES = (0.5, 2)
_BRIDGE_SECONDS = 600
_TO_MAKE_IT_WORK = {
    "expired": "Rotate it with --expires.",
    "disabled": "Enable it.",
    "blocked": "Give it an active owner.",
}


@click.command()
@click.argument("key_id", required=False, shell_complete=complete_key_id)
@click.option(
    "--grace",
    type=Parsed("duration", parse_duration),
    default="24h",
    show_default=True,
    help="How long the old secret keeps working; 0 ends it at once.",
)
@click.option("--idempotency-key", metavar="TEXT", help="Repeat a rotation whose reply was lost.")
@click.option(
    "--expires", type=Parsed("when", parse_expiry), help="A new expiry: 90d, or 2030-01-31T09:00:00Z."
)
@click.option("--if-due", is_flag=True, help="Do nothing, quietly, unless the key's rotateBy is near.")
@click.option(
    "--write",
    "path",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Store the secret in this file, which holds a working one even after a crash.",
)
@json_option
def rotate(
    key_id: str | None, grace: int, if_due: bool, path: Path | None, as_json: bool, **flags: Any
) -> None:
    """Give a key a new secret, and print it this once or store it in a file.

    With --write, KEY_ID may be left out: it is the key in the file, or else the one that you call with.
    """
    if not (key_id.startswith("key_") if key_id is not None else path):
        raise click.UsageError("Give the key's id, which starts with key_. `keys list` shows them.")
    if (path or if_due) and (flags["idempotency_key"] or flags["expires"]):
        raise click.UsageError("--write and --if-due go with neither --idempotency-key nor --expires.")
    client = connect()
    if path:
        _rotate_into(path, client, key_id, grace, if_due, as_json)
    elif key_id and (not if_due or _is_due(client, key_id)):
        _rotate_and_print(client, key_id, grace, as_json, **flags)
    elif as_json:
        click.echo("null")


def _is_due(client: "Client", key_id: str) -> bool:
    key = client.call("apiKeys.get", {"id": key_id})
    require_usable(key)
    return is_due(key)


def _rotate_into(
    path: Path, client: "Client", key_id: str | None, grace: int, if_due: bool, as_json: bool
) -> None:
    from tenantrpc.cli.keys.rotation_to_file import rotate_into
    from tenantrpc.cli.keys.secret_file import locked

    with locked(path) as file:
        key = rotate_into(file, client, key_id, grace, if_due)
    if as_json:
        click.echo(json_text(key))
    elif key:
        tell(f"Rotated {key['id']} into {path}. {_old_secret(key['previousExpiresAt'])}")


def _old_secret(ends: str | None) -> str:
    works = ends and datetime.fromisoformat(ends) > datetime.now(UTC)
    return f"The old secret works until {ends}." if works else "The old secret no longer works."


def _rotate_and_print(
    client: "Client", key_id: str, grace: int, as_json: bool, idempotency_key: str | None, expires: str | None
) -> None:
    # With no grace, a key that rotates itself would be locked out by a lost reply. So it gets a short
    # one, and ends it with the new secret.
    bridged = grace == 0 and client.call("auth.whoami")["keyId"] == key_id
    params = {
        "id": key_id,
        "gracePeriodSeconds": _BRIDGE_SECONDS if bridged else grace,
        "idempotencyKey": idempotency_key or os.urandom(12).hex(),
        **({"expiresAt": expires} if expires else {}),
    }
    key = _rotate_until_answered(client, params)
    try:
        if bridged:
            key |= dataclasses.replace(client, key=key["key"]).call("apiKeys.finishRotation", {"id": key_id})
    except Failure as failure:
        raise OutcomeUnknown(
            f"The key is rotated, but its old secret may still work: {failure.message} "
            f"With the new secret, run: tenantrpc keys finish-rotation {key_id}",
            failure.data,
        ) from None
    finally:
        ends = key["previousExpiresAt"] if grace or bridged else None
        if (state := key.get("state")) in _TO_MAKE_IT_WORK and not as_json:
            tell(f"Warning: the key is {state}, so its new secret does not work. {_TO_MAKE_IT_WORK[state]}")
        show_secret(key, as_json, f"Rotated {key_id}. {_old_secret(ends)}")


def _rotate_until_answered(client: "Client", params: dict[str, Any]) -> Key:
    in_doubt = False
    pauses = list(_PAUSES)
    while True:
        try:
            key: Key = client.call("apiKeys.rotate", params)
            return key
        except Failure as failure:
            in_doubt = in_doubt or isinstance(failure, OutcomeUnknown)
            if not in_doubt:
                raise
            if not pauses:
                repeat = params["idempotencyKey"]
                raise OutcomeUnknown(
                    f"{failure.message} The key may have been rotated. To get a new secret and keep the old "
                    f"one working, repeat this with --idempotency-key {shlex.quote(repeat)}",
                    failure.data | {"idempotencyKey": repeat},
                ) from None
        time.sleep(pauses.pop(0))
