"""`keys rotate --write`: a rotation after any step of which the file holds a working secret.

1. A note beside the file records the rotation's idempotency key.
2. The key is rotated with the longest grace, so the file's secret outlasts a crash until the next run.
3. The new secret replaces the file.
4. The grace is cut to what was asked for, and the note is removed.

A run that finds a note takes up the steps where they stopped.
"""

import dataclasses
import os
import time
from typing import Any, Literal

from server.auth.key_format import has_our_shape, lookup_of
from tenantrpc.cli.common.client import Client
from tenantrpc.cli.common.failures import Failure, OutcomeUnknown
from tenantrpc.cli.keys.rotation_due import is_due, require_usable
from tenantrpc.cli.keys.secret_file import SecretFile, Unfinished
from tenantrpc.cli.keys.table import Key

_LONGEST_GRACE = 30 * 86_400
_PAUSES = (0.5, 2)


def rotate_into(file: SecretFile, client: Client, key_id: str | None, grace: int, if_due: bool) -> Key | None:
    """Return the key without its secret, or None if no rotation was due."""
    if grace > _LONGEST_GRACE:
        raise Failure("A grace period is 30 days at most.")
    for pause in _PAUSES:
        try:
            return _attempt(file, client, key_id, grace, if_due)
        except Failure as failure:
            if not (isinstance(failure, OutcomeUnknown) or _refused_for(failure, "ifStart")):
                raise
        time.sleep(pause)
    return _attempt(file, client, key_id, grace, if_due)


def _attempt(file: SecretFile, client: Client, key_id: str | None, grace: int, if_due: bool) -> Key | None:
    held = file.read()
    signer, key_id, is_self = _signer(client, held, key_id)
    key = signer.call("apiKeys.get", {"id": key_id})
    which = _which_secret(key, held)
    begun = file.unfinished()
    if begun and begun.key_id != key_id:
        begun = None

    if not (begun and which == "current" and key["start"] != begun.start):
        require_usable(key)
        if which == "previous" and not begun:
            raise _rotated_elsewhere(file, key)
        if which == "unknown" and not begun:
            _require_replaceable(file, dataclasses.replace(client, key=held or ""), key_id, if_due)
        if if_due and not begun and not is_due(key):
            return None
        if is_self and held != signer.key:
            with file.replacing() as draft:
                draft.write(f"{signer.key}\n".encode())
            return _attempt(file, client, key_id, grace, False)
        secret = _rotate(file, signer, key, begun, repeat_only=which == "previous")
        if is_self:
            signer = dataclasses.replace(signer, key=secret)

    finished: Key = signer.call("apiKeys.finishRotation", {"id": key_id, "gracePeriodSeconds": grace})
    file.note(None)
    return finished


def _rotate(
    file: SecretFile, signer: Client, key: Key, begun: Unfinished | None, *, repeat_only: bool
) -> str:
    rotation = begun or Unfinished(key["id"], key["start"], os.urandom(12).hex())
    params = {
        "id": key["id"],
        "gracePeriodSeconds": _LONGEST_GRACE,
        "idempotencyKey": rotation.idempotency_key,
        # The call of a killed run may arrive after the next run's, and must not replace its secret.
        "ifStart": key["start"],
        "repeatOnly": repeat_only,
    }
    # Opened first, so that a file which cannot be written costs no rotation.
    with file.replacing() as draft:
        if not begun:
            file.note(rotation)
        try:
            secret: str = signer.call("apiKeys.rotate", params)["key"]
        except Failure as failure:
            if _refused_for(failure, "repeatOnly"):
                file.note(None)
                raise _rotated_elsewhere(file, key) from None
            if not (begun or isinstance(failure, OutcomeUnknown)):
                file.note(None)
            raise
        draft.write(f"{secret}\n".encode())
    return secret


def _signer(client: Client, held: str | None, key_id: str | None) -> tuple[Client, str, bool]:
    """Return who makes the calls, the id of the key to rotate, and whether the two are the same.

    A key that rotates itself calls with the file's secret, since the variable's goes out of date.
    """
    holder = dataclasses.replace(client, key=held) if held else None
    if key_id is None:
        identity = (holder or client).call("auth.whoami")
        key_id = identity["keyId"]
        if not (holder and client.key) or {"*", "keys:write"} & set(identity["scopes"]):
            return holder or client, key_id, True
    calling = _key_id_of(client) if client.key else None
    if calling in (None, key_id) and holder and _key_id_of(holder) == key_id:
        return holder, key_id, True
    return client, key_id, calling == key_id


def _key_id_of(client: Client) -> str | None:
    """None for a secret that does not work."""
    try:
        key_id: str = client.call("auth.whoami")["keyId"]
    except Failure as failure:
        if failure.data.get("httpStatus") != 401:
            raise
        return None
    return key_id


def _which_secret(key: Key, held: str | None) -> Literal["none", "current", "previous", "unknown"]:
    if held is None:
        return "none"
    if has_our_shape(held):
        is_current, is_previous = (
            (key[field] or "").endswith(lookup_of(held)) for field in ("start", "previousStart")
        )
    else:
        # An imported secret has no start to be known by, and is the first that its key had.
        is_current, is_previous = key["rotatedAt"] is None, key["previousExpiresAt"] is not None
    return "current" if is_current else "previous" if is_previous else "unknown"


def _require_replaceable(file: SecretFile, holder: Client, key_id: str, if_due: bool) -> None:
    if other := _key_id_of(holder):
        raise Failure(f"{file.path} holds the secret of {other}, not of {key_id}. Check the id and the file.")
    if if_due:
        raise Failure(f"{file.path} holds no working secret of {key_id}. To get one, leave out --if-due.")


def _rotated_elsewhere(file: SecretFile, key: Key) -> Failure:
    return Failure(
        f"Someone else has rotated {key['id']}, and the secret in {file.path} ends at "
        f"{key['previousExpiresAt']}. Put the new secret in the file."
    )


def _refused_for(failure: Failure, param: str) -> bool:
    issues: list[dict[str, Any]] = failure.data.get("issues", [])
    return any(issue["path"] == [param] for issue in issues)
