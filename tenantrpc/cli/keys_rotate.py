"""`keys rotate`, which must not lose the one reply that holds the new secret."""

import dataclasses
import os
import shlex
import time
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.failures import Failure, OutcomeUnknown
from tenantrpc.cli.key_table import Key
from tenantrpc.cli.options import json_option
from tenantrpc.cli.remote import connect, key_id_argument, show_secret
from tenantrpc.cli.values import Parsed, parse_duration

if TYPE_CHECKING:
    from tenantrpc.cli.client import Client

_PAUSES = (0.5, 2)
_BRIDGE_SECONDS = 600


@click.command()
@key_id_argument
@click.option(
    "--grace",
    type=Parsed("duration", parse_duration),
    default="24h",
    show_default=True,
    help="How long the old secret keeps working; 0 ends it at once.",
)
@click.option("--idempotency-key", metavar="TEXT", help="Repeat a rotation whose reply was lost.")
@json_option
def rotate(key_id: str, grace: int, idempotency_key: str | None, as_json: bool) -> None:
    """Give a key a new secret, and print it this once."""
    client = connect()
    # With no grace, a key that rotates itself would be locked out by a lost reply. So it gets a short
    # one, and ends it with the new secret.
    bridged = grace == 0 and client.call("auth.whoami")["keyId"] == key_id
    params = {
        "id": key_id,
        "gracePeriodSeconds": _BRIDGE_SECONDS if bridged else grace,
        "idempotencyKey": idempotency_key or os.urandom(12).hex(),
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
        old = f"works until {ends}" if ends else "no longer works"
        show_secret(key, as_json, f"Rotated {key_id}. The old secret {old}.")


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
