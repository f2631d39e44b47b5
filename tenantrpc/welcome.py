"""The first start on an empty embedded database."""

from server.auth.browser import public_origin
from server.services.operator import access, tenants
from server.services.operator.access import AdminKey
from server.settings import Settings
from server.store.database import Database


async def first_start(database: Database, settings: Settings, address: str) -> None:
    # Passkeys work at a host name only, never at an address.
    origin = public_origin(settings.public_url) or address.replace("//127.0.0.1:", "//localhost:")
    if await tenants.has_organizations(database):
        return
    admin = await tenants.create_organization(database, "My organization")
    print(f"\nCreated your first organization.\n\n{describe_key(admin)}\nTry it:\n")
    print(f"  {_curl_line(admin, address)}\n", flush=True)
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


def _curl_line(admin: AdminKey, address: str) -> str:
    call = '{"jsonrpc":"2.0","id":1,"method":"auth.whoami"}'
    headers = f"-H 'X-API-Key: {admin.key}' -H 'X-Organization-ID: {admin.organization_id}'"
    return f"curl {address}/rpc {headers} -d '{call}'"
