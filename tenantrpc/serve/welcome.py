"""The first start on an empty embedded database."""

import json
from typing import Any

from server.auth.browser import public_origin
from server.services.operator import access, tenants
from server.services.operator.access import AdminKey
from server.settings import Settings
from server.store.database import Database
from tenantrpc.loader.registry import load_api

_LIMIT = "The key allows 1,000 calls an hour."
_RAISED = 100_000


async def first_start(database: Database, settings: Settings, address: str) -> None:
    # Passkeys work at a host name only, never at an address.
    origin = public_origin(settings.public_url) or address.replace("//127.0.0.1:", "//localhost:")
    if await tenants.has_organizations(database):
        return
    admin = await tenants.create_organization(database, "My organization", load_api(settings.procedures))
    print(f"\nCreated your first organization.\n\n{describe_key(admin)}\nTry it:\n")
    print(f"  {_curl_line(admin, address, method='auth.whoami')}\n")
    print(f"{_LIMIT} To raise that to {_RAISED:,}:\n")
    print(f"  {_curl_line(admin, address, method='apiKeys.update', params=_raising(admin))}\n", flush=True)
    link = await access.issue_setup_link(database, admin.organization_id, origin)
    print(
        f"Set up your dashboard sign-in. This link works once, within 7 days:\n\n  {link.url}\n", flush=True
    )


def describe_key(admin: AdminKey) -> str:
    return (
        f"  Organization  {admin.organization_id}\n"
        f"  Admin key     {admin.key}\n\n"
        "The key is shown only this once. Store it now."
    )


def describe_limit(admin: AdminKey, *, manages_keys: bool) -> str:
    """Say what a new admin key allows, and how to raise it on a server whose address is not known here."""
    if not manages_keys:
        return f"{_LIMIT} Raise that in the dashboard: this organization lets no key manage keys."
    return (
        f"{_LIMIT} To raise that to {_RAISED:,} on the server at TENANTRPC_URL:\n\n"
        f"  TENANTRPC_ORG_ID={admin.organization_id} TENANTRPC_API_KEY={admin.key} \\\n"
        f"    tenantrpc call apiKeys.update '{json.dumps(_raising(admin))}'"
    )


def _raising(admin: AdminKey) -> dict[str, Any]:
    return {"id": admin.key_id, "rateLimitMax": _RAISED}


def _curl_line(admin: AdminKey, address: str, **fields: Any) -> str:
    call = json.dumps({"jsonrpc": "2.0", "id": 1, **fields}, separators=(",", ":"))
    headers = f"-H 'X-API-Key: {admin.key}' -H 'X-Organization-ID: {admin.organization_id}'"
    return f"curl {address}/rpc {headers} -d '{call}'"
