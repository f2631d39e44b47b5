"""The key tables of other systems, and the forms in which databases export them.

A row named `spent` has the secret `secret-spent`.
"""

import base64
import csv
import hashlib
import io
import json

from tenantrpc.cli.keys.key_file.keys import KeyReader
from tenantrpc.cli.keys.key_file.options import Options
from tenantrpc.cli.keys.key_file.rows import BadFile, read_rows

PAST, FUTURE = "2020-03-04 05:06:07.089", "2099-03-04 05:06:07"


def sha256(name):
    return hashlib.sha256(f"secret-{name}".encode()).digest()


def table(header, rows):
    """Full rows, with null for each column that a row does not give."""
    return [dict.fromkeys(header.split()) | row for row in rows]


def better_auth(**rows):
    header = (
        "id configId name start referenceId prefix key refillInterval refillAmount lastRefillAt enabled "
        "rateLimitEnabled rateLimitTimeWindow rateLimitMax requestCount remaining lastRequest expiresAt "
        "createdAt updatedAt permissions metadata"
    )
    usual = {"configId": "default", "referenceId": "u1", "enabled": True, "createdAt": PAST + "+00"}
    usual |= {"rateLimitEnabled": True, "rateLimitTimeWindow": 86_400_000, "rateLimitMax": 10}
    hashes = {name: base64.urlsafe_b64encode(sha256(name)).decode().rstrip("=") for name in rows}
    return table(header, (usual | {"name": name, "key": hashes[name]} | row for name, row in rows.items()))


def unkey(**rows):
    header = (
        "pk id key_auth_id hash start workspace_id for_workspace_id name identity_id meta expires "
        "created_at_m deleted_at_m refill_day refill_amount last_refill_at enabled remaining_requests "
        "environment last_used_at pending_migration_id"
    )
    usual = {"pk": 1, "key_auth_id": "ks_1", "workspace_id": "ws_1", "start": "sk_1", "enabled": True}
    hashes = {name: base64.b64encode(sha256(name)).decode() for name in rows}
    return table(header, (usual | {"name": name, "hash": hashes[name]} | row for name, row in rows.items()))


def litellm(**rows):
    header = (
        "token key_name key_alias soft_budget_cooldown spend expires models config user_id team_id "
        "permissions max_parallel_requests metadata blocked tpm_limit rpm_limit max_budget budget_duration "
        "allowed_routes budget_id created_at created_by"
    )
    usual = {"key_name": "sk-...1a2b", "soft_budget_cooldown": False, "spend": 0.0, "models": "{}"}
    usual |= {"permissions": {}, "metadata": {}, "created_at": PAST, "created_by": "default_user_id"}
    return table(
        header, (usual | {"key_alias": name, "token": sha256(name).hex()} | row for name, row in rows.items())
    )


def sanctum(**rows):
    header = "id tokenable_type tokenable_id name token abilities last_used_at expires_at created_at"
    usual = {"tokenable_type": "App\\Models\\User", "tokenable_id": 7, "created_at": PAST}
    return table(
        header,
        (
            usual | {"id": number, "name": name, "token": sha256(name).hex()} | row
            for number, (name, row) in enumerate(rows.items(), 1)
        ),
    )


def _cells(row, null, true, false):
    def cell(value):
        if value is None or isinstance(value, bool):
            return {None: null, True: true, False: false}[value]
        return json.dumps(value) if isinstance(value, dict | list) else str(value)

    return map(cell, row.values())


def postgres_csv(rows):
    file = io.StringIO()
    csv.writer(file).writerows([rows[0], *(_cells(row, "", "t", "f") for row in rows)])
    return file.getvalue()


def _dump(rows, null, true, false):
    escapes = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n"})
    lines = [rows[0], *([cell.translate(escapes) for cell in _cells(row, "\0", true, false)] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines).replace("\0", null)


def mysql_batch(rows):
    return _dump(rows, "NULL", "1", "0")


def postgres_text(rows):
    return _dump(rows, "\\N", "t", "f")


def read(content, encoding=None, **options):
    """Read a file as `keys import` does, up to the point where it would call the server."""
    try:
        rows, faults = read_rows(content if type(content) is bytes else content.encode(), encoding), []
    except BadFile as error:
        rows, faults = [], [error.fault]
    reader = KeyReader(rows, Options(**options))
    reader.faults += faults
    for row in rows:
        reader.read(row)
    return reader
