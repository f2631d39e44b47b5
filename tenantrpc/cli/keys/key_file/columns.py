"""What a column means in any file, by its name. Case, spaces, hyphens and underscores do not count."""

import re
from functools import lru_cache


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


_OTHER_NAMES = {
    "hash": "keyhash hashedkey sha256",
    "name": "",
    "start": "",
    "enabled": "",
    "role": "",
    "environment": "",
    "scopes": "permissions",
    "expiresAt": "expires",
    "allowedIps": "",
    "personaId": "",
    "ownerId": "",
    "rateLimitEnabled": "",
    "rateLimitMax": "ratelimitlimit",
    "rateLimitTimeWindow": "ratelimitduration",
    "rateLimitStrategy": "",
    "extraWindows": "",
    "quota": "",
    "metadata": "meta",
    "remaining": "remainingrequests remainingcalls remaininguses",
}
FIELDS = {name: field for field, others in _OTHER_NAMES.items() for name in (plain(field), *others.split())}
"""The field of `apiKeys.import` that each column fills."""

HASH_OR_SECRET = {"key", "token"}
"""Some systems keep the hash under these names, and others the secret itself."""

HOLDERS = {plain(name): name for name in ("userId", "referenceId", "externalId", "identityId")}
"""The other system's id of the key's holder. It is kept in the key's metadata."""

DELETED_AT = {"deletedat", "deletedatm", "revokedat"}
"""A row with a value in one of these is left out."""

BOOKKEEPING = {
    *("id", "keyid", "apiid", "keyauthid", "workspaceid", "configid", "pendingmigrationid", "prefix"),
    *("createdat", "createdatm", "updatedat", "updatedatm", "lastusedat", "lastrequest", "lastrefillat"),
    *("requestcount", "totalrequests", "ratelimitasync"),
}
"""These say nothing of what a key may do, so they are dropped."""
