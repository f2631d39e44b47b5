"""What a column means, by its name. Case, spaces, hyphens and underscores do not count."""

import re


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
}
FIELDS = {name: field for field, others in _OTHER_NAMES.items() for name in (plain(field), *others.split())}
"""The field of `apiKeys.import` that each column fills."""

HOLDERS = {plain(name): name for name in ("userId", "referenceId", "externalId", "identityId")}
"""The other system's id of the key's holder. It is kept in the key's metadata."""

ENDED = {"deletedat", "deletedatm", "revokedat"}
"""A row with a value in one of these is left out."""

BOOKKEEPING = {
    *("id", "keyid", "apiid", "keyauthid", "workspaceid", "configid", "pendingmigrationid", "prefix"),
    *("createdat", "createdatm", "updatedat", "updatedatm", "lastusedat", "lastrequest", "lastrefillat"),
    *("requestcount", "totalrequests", "ratelimitasync"),
}
"""These say nothing of what a key may do, so they are dropped without a word."""

BETTER_AUTH = {"requestcount", "refillinterval", "lastrefillat", "lastrequest"}
"""Beside one of these, `key` is Better Auth's hash. Anywhere else it could be the secret itself."""
