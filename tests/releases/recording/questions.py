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
    "leaver": "AUTH_INVALID_KEY",
    "token": "OK",
    "ended token": "AUTH_KEY_EXPIRED",
}


def _call(by, method, expect="OK", **params):
    question = {"by": by, "call": method, "params": params, "expect": expect}
    return question | ({"path": "/operator/rpc"} if by == "operator" else {})


def questions(contents, moment):
    return [
        *_operating(contents.callers),
        *(_call(by, method, **params) for by, method, params in contents.pages),
        *_reading(contents.ids),
        *_reports(contents.callers),
        *_keys(contents.callers),
        *_counters(contents.callers),
        *_chats(contents.ids),
        *_parcels(contents.ids),
        *_tickets(contents.replays),
        *_plans(contents.callers),
        *_webhooks(contents.webhooks),
        *_signing_in(contents, moment),
        *_second_factor(contents.guarded, moment),
    ]


def _operating(callers):
    """The bill comes first, since every tenant's call adds to it."""
    yield _call("operator", "usage.get", groupBy=["organization", "procedure", "environment"], limit=200)
    for method in ("plans.list", "orgs.list", "webhooks.list"):
        yield _call("operator", method)
    yield _call("operator", "audit.list", action="plan.created")
    export = {"method": "GET", "path": f"/operator/export/{callers['lone customer']['organization']}"}
    yield {"by": "operator", **export, "expect": 200, "varies": ["id", "version"], "growing": ["lines"]}


def _reports(callers):
    yield _call("admin", "usage.summary", since="2100-01-12T00:00:00Z", interval="day")
    yield _call("admin", "usage.topKeys", since="2100-01-12T00:00:00Z")
    yield _call("admin", "apiKeys.failures", id=callers["revoked"]["id"])
    # The list waits until the import's pending keys are stored.
    yield _call("importer", "apiKeys.list")
    yield _call("imported, pending", "auth.whoami")


def _reading(ids):
    """These come early, before other questions add to the audit log and the usage."""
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


def _tickets(replays):
    for method, params, outcome, headers in replays:
        yield _call("admin", method, outcome, **params) | {"headers": headers}
    yield _call("admin", method, "IDEMPOTENCY_MISMATCH", id="per_other") | {"headers": headers}
    yield _call("admin", "tickets.create", "ALREADY_EXISTS", title="Urgent", priority=9)
    yield _call("admin", "tickets.create", title="Urgent", priority=8) | {"varies": ["id"]}
    yield _call("token", "tickets.list", sort=["-priority"]) | {"varies": ["id"]}
    yield _call("token", "persona.list", "SCOPE_MISSING")


def _plans(callers):
    for counted in COUNTED:
        customer, spender = f"{counted} customer", f"{counted} spender"
        grant = {"organizationId": callers[customer]["organization"], "idempotencyKey": f"payment {counted}"}
        yield _call("operator", "credits.grant", amount=20, **grant)
        yield _call(customer, "organization.allowance")
        yield _call(customer, "apiKeys.create", "KEY_LIMIT_REACHED", name="One too many")
        yield _call(customer, "parcels.list", "SCOPE_MISSING")
        yield _call(spender, "tickets.report")
        yield _call(spender, "tickets.report", "QUOTA_EXCEEDED")
        yield _call(customer, "tickets.report")
        yield _call(customer, "tickets.report")
        yield _call(customer, "tickets.report", "CREDITS_EXHAUSTED")
        yield _call("operator", "orgs.create", name="Again", externalId=f"customer-{counted}")
    yield _call("operator", "keys.verify", key=callers["own prefix"]["key"])
    yield _call("portal", "session.me") | _ME


def _webhooks(webhooks):
    yield _call("listener", "webhooks.list")
    yield _call("listener", "webhooks.deliveries", id=webhooks["listener"]["id"])
    yield _call("listener", "organization.get")
    yield _call("listener", "apiKeys.list")


def _second_factor(guarded, moment):
    def log_in(expect, **factor):
        return _call(None, "session.login", expect, **guarded["login"], secondFactor=factor or None) | _ME

    used, unused, *_ = guarded["codes"]
    yield log_in("SECOND_FACTOR_REQUIRED")
    yield log_in("AUTH_INVALID_CREDENTIALS", recoveryCode=used)
    yield log_in("OK", recoveryCode=unused)
    yield log_in("OK", code=pyotp.TOTP(guarded["totp"]).at(moment))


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
