"""The scopes of operator keys. Each is an area and what may be done there, as in `orgs:read`."""

from collections.abc import Container

from schemas.scopes import ALL

READ_ALL = "*:read"

# No namespace has a hyphen, so no router of an app's can come to share this area.
READ_TENANTS = "tenant-data:read"
WRITE_TENANTS = "tenant-data:write"
EXPORT_TENANTS = "tenant-data:export"


def covers(granted: Container[str], scope: str) -> bool:
    """Whether these scopes of an operator key allow `scope`.

    Writing includes reading, since a mutation's result shows what it changed.
    """
    area, _, action = scope.rpartition(":")
    wider = (ALL, READ_ALL, f"{area}:write") if action == "read" else (ALL,)
    return any(each in granted for each in (scope, *wider))
