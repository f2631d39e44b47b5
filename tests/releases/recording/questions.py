"""What a release is asked about its data, in order. Later code is asked the same.

`expect` is the outcome that shows the data to be what `contents` meant. `varies` names the fields that are
new at each asking, and `growing` those whose lists a later release may add to.
"""

import pyotp

from tests.releases.recording.contents import COUNTED, LIMITS, QUESTION

_ME = {"growing": ["scopes", "scopesByRole"]}
_OUTCOMES = {
    "every setting": "OK",
    "own prefix": "OK",
    "refilled": "OK",
    "in grace, old": "OK",
    "in grace, new": "OK",
    "past grace, old": "AUTH_KEY_EXPIRED",
    "past grace, new": "OK",
    "imported, used": "OK",
    "imported, unused": "OK",
    "imported, in grace, old": "OK",
    "imported, in grace, new": "OK",
    "revoked": "AUTH_KEY_REVOKED",
    "revoked in secret": "AUTH_INVALID_KEY",
    "disabled": "AUTH_KEY_DISABLED",
    "expired": "AUTH_KEY_EXPIRED",
    "elsewhere": "IP_NOT_ALLOWED",
    "of an inactive member": "AUTH_OWNER_INACTIVE",
    "suspended admin": "ORG_SUSPENDED",
}


def _call(by, method, expect="OK", **params):
    return {"by": by, "call": method, "params": params, "expect": expect}


def questions(contents, moment):
    return [
        *_reading(contents.ids),
        *_keys(contents.callers),
        *_counters(contents.callers),
        *_chats(contents.ids),
        *_parcels(contents.ids),
        *_signing_in(contents, moment),
    ]


def _reading(ids):
    """These come first, before other questions add to the audit log and the usage."""
    for by, persona in (
        ("admin", "persona"),
        ("test admin", "test persona"),
        ("other admin", "other persona"),
    ):
        yield _call(by, "audit.list", limit=200)
        yield _call(by, "usage.get")
        yield _call(by, "apiKeys.list", includeRevoked=True)
        for method in ("organization.get", "persona.list", "sources.list", "chat.listSessions"):
            yield _call(by, method)
        yield _call(by, "sources.get", id=ids[f"source of {persona}"])
        yield _call(by, "chat.listMessages", sessionId=ids[f"chat of {persona}"])
    yield _call("admin", "members.list")
    yield _call("other admin", "members.list")
    yield _call("other admin", "persona.get", "NOT_FOUND", id=ids["persona"])
    yield _call("admin", "chat.getSession", "NOT_FOUND", sessionId=ids["chat of deleted persona"])


def _keys(callers):
    for name, outcome in _OUTCOMES.items():
        yield _call(name, "auth.whoami", outcome)
    yield _call("admin", "apiKeys.verify", key=callers["every setting"]["key"], ip="127.0.0.1")
    # The repeat of a stored rotation keeps the old secret, where a new rotation would end it.
    repeat = _call(
        "admin", "apiKeys.rotate", id=callers["imported, in grace, old"]["id"], idempotencyKey="first"
    )
    yield repeat | {"varies": ["key", "start"]}
    yield _call("imported, in grace, old", "auth.whoami")


def _counters(callers):
    names = [f"{limit}, {counted}" for counted in COUNTED for limit in LIMITS]
    yield _call("admin", "apiKeys.allowances", ids=[callers[name]["id"] for name in names])
    for name in names:
        yield _call(name, "auth.whoami")
        yield _call(name, "auth.whoami", "QUOTA_EXCEEDED" if "quota" in name else "RATE_LIMIT_EXCEEDED")


def _chats(ids):
    def send(message, expect="OK", **params):
        chat = ids["chat of persona"]
        return _call("admin", "chat.sendMessage", expect, sessionId=chat, message=message, **params)

    # The stored turn answers, free of charge. Two messages of the month's four are then left.
    yield send(QUESTION, idempotencyKey="first")
    yield send(QUESTION) | {"varies": ["id", "content"]}
    yield send("What about damaged crates?") | {"varies": ["id", "content"]}
    yield send(QUESTION, "QUOTA_EXCEEDED")


def _parcels(ids):
    for by in ("admin", "test admin", "other admin"):
        yield _call(by, "parcels.list")
    yield _call("admin", "parcels.search", price="100", since="2100-01-01T00:00:00Z")
    yield _call("admin", "parcels.sign", id=ids["parcel"])
    yield _call("other admin", "parcels.sign", "NOT_FOUND", id=ids["parcel"])


def _signing_in(contents, moment):
    email, password = contents.member["email"], contents.member["password"]
    yield _call("browser", "session.me") | _ME
    yield _call("browser", "session.list")
    yield _call("browser", "organization.update", "STEP_UP_REQUIRED", name="Renamed")
    yield _call("browser", "session.stepUp", code=pyotp.TOTP(contents.member["totp"]).at(moment)) | _ME
    yield _call("browser", "organization.update", name="Renamed")
    yield _call(None, "session.login", "AUTH_INVALID_CREDENTIALS", email=email, password="not the password")
    yield _call(None, "session.login", email=email, password=password) | _ME
    yield _call(None, "session.inspectInvite", token=contents.invitation)
    yield _call(None, "session.acceptInvite", token=contents.invitation, password=password) | _ME
