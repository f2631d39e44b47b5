"""Fills a release's database over the wire, and keeps the secrets and ids that open it again."""

import hashlib
import secrets
from email.utils import parsedate_to_datetime
from functools import partial

import pyotp

from tests.releases.passkey import AT_LOCALHOST, Passkey
from tests.support.api import Client, Operator, rpc

STRATEGIES = ("fixed-window", "moving-window", "sliding-window-counter")
# Where a key's calls were counted: by a lone server, or in the counters that servers share.
COUNTED = ("lone", "shared")
LIMITS = {
    **{each: {"rateLimitMax": 3, "rateLimitStrategy": each} for each in STRATEGIES},
    "extra window": {"extraWindows": [{"max": 3, "timeWindow": 7_200_000, "appliesTo": "auth"}]},
    "daily quota": {"quota": {"max": 3, "period": "day"}},
    "monthly quota": {"quota": {"max": 3, "period": "month", "appliesTo": "query"}},
}
QUESTION = "How long does a refund take?"
PARCEL = {
    "label": "Crate été 😀",
    "serial": 2**53 + 1,
    "weight": 0.1,
    "price": "120.50",
    "fragile": True,
    "due": "2100-02-28",
    "held_for": "P1DT2H",
    "tracking": "6f1c2a4b-5d07-4c1e-9a52-f3b80663f1c2",
    "speed": "fast",
    "seal": "wax",
    "pin": "4071",
    "size": [30, 40],
    "stops": [{"place": "Depot", "at": "2100-01-14T08:30:00.123Z"}],
    "extra": {"a.b": 1, "$ref": "x", "100%": [None, 1.5, {"deep": False}], "": {}},
}


class Contents:
    """`callers`, `member` and `webhooks` go into the manifest. Set `url` to the server to fill."""

    def __init__(self, http, organizations, operator):
        self._http = http
        self.callers = {
            name: {"organization": made["organizationId"], "key": made["key"], "id": made["keyId"]}
            for name, made in organizations.items()
        }
        self.callers["operator"] = {"key": operator["key"], "id": operator["keyId"]}
        self.ids = {}
        self.pages = []
        self.replays = []
        self.member = {
            "email": "admin@example.com",
            "password": "an invented password é",
            "passkey": secrets.token_hex(32),
        }

    async def fill(self):
        """Most of the data, on a lone server."""
        await self._organizations()
        await self._members()
        await self._chats()
        await self._keys()
        await self._imported_keys()
        await self._parcels()
        await self._tickets()
        await self._tokens()
        await self._second_factor()
        await self._replays()
        await self._cursors()
        await self._spend("lone")

    async def leave_unfinished(self):
        """The rest, on a server with shared counters that will be cut short."""
        await self._spend("shared")
        await self.client("second admin").call("persona.delete", id=self.ids["deleted persona"])

    def client(self, name="admin"):
        caller = self.callers[name]
        return Client(self._http, self.url, caller["organization"], caller["key"], caller["id"])

    def operator(self):
        return Operator(self._http, self.url, None, **self.callers["operator"], path="/operator/rpc")

    async def sign_in(self, method, **params):
        """Return the new session's cookie, and the server's time."""
        headers = {"User-Agent": "recorder"}
        async with self._http.post(f"{self.url}/rpc", json=rpc(method, params), headers=headers) as response:
            cookie = response.headers["Set-Cookie"].partition(";")[0]
            return cookie, parsedate_to_datetime(response.headers["Date"])

    async def _in_browser(self, cookie, method, **params):
        nobody = Client(self._http, self.url, None, None, None)
        return await nobody.call(method, headers={"Cookie": cookie, **AT_LOCALHOST}, **params)

    async def keep_cursor(self, by, method, **params):
        """Read a list's first item, and keep the call that reads the rest."""
        client = self.operator() if by == "operator" else self.client(by)
        cursor = (await client.call(method, limit=1, **params))["nextCursor"]
        assert cursor, (method, params)
        self.pages.append((by, method, params | {"cursor": cursor, "limit": 200}))

    def keep(self, name, client):
        self.callers[name] = {"organization": client.org, "key": client.key, "id": client.id}
        return client

    async def _key(self, name, by="admin", **settings):
        return self.keep(name, await self.client(by).new_key(name=name, **settings))

    async def _organizations(self):
        await self.client().call("organization.update", monthlyMessageLimit=4, maxKeysPerOwner=50)
        await self.client("other admin").call(
            "organization.update", keyPrefix="other", requireOrganizationHeader=False, revealAuthReasons=False
        )
        hidden = await self._key("revoked in secret", by="other admin")
        await self.client("other admin").call("apiKeys.revoke", id=hidden.id)
        await self._key("own prefix", by="other admin")

    async def _invite(self, by, name, email, role):
        admin = self.client(by)
        self.ids[name] = await admin.new_member(name=name, email=email, role=role)
        return (await admin.call("members.invite", id=self.ids[name]))["url"].rpartition("/")[2]

    async def _members(self):
        email, password = self.member["email"], self.member["password"]
        for by, name, role in (("other admin", "partner", "partner"), ("admin", "administrator", "admin")):
            token = await self._invite(by, name, email, role)
            cookie, date = await self.sign_in("session.acceptInvite", token=token, password=password)
        self.callers["browser"] = {"cookie": cookie}
        self.invitation = await self._invite("admin", "invited", "invited@example.com", "member")

        in_browser = partial(self._in_browser, cookie)
        self.member["totp"] = (await in_browser("session.beginTotp"))["secret"]
        code = pyotp.TOTP(self.member["totp"]).at(date)
        await in_browser("session.addTotp", code=code)
        options = (await in_browser("session.beginPasskey"))["options"]
        credential = Passkey(self.member["passkey"]).register(options)
        await in_browser("session.addPasskey", name="Laptop", credential=credential)

    async def _chats(self):
        await self._key("test admin", role="admin", scopes=["*"], environment="test")
        for name, by in (
            ("persona", "admin"),
            ("deleted persona", "admin"),
            ("test persona", "test admin"),
            ("other persona", "other admin"),
        ):
            admin = self.client(by)
            persona = self.ids[name] = await admin.new_persona(name=name, instructions="Be brief.")
            text = f"Refunds take five working days, says the {name}."
            source = await admin.call("sources.create", personaId=persona, title="Refunds", text=text)
            chat = await admin.call("chat.createSession", personaId=persona, title="A refund")
            await admin.call(
                "chat.sendMessage", sessionId=chat["id"], message=QUESTION, idempotencyKey="first"
            )
            self.ids[f"source of {name}"], self.ids[f"chat of {name}"] = source["id"], chat["id"]
        text = "Parcels leave the depot at noon. " * 45 + "\n\nA damaged crate is replaced. Désolé 😀"
        await self.client().call("sources.create", personaId=self.ids["persona"], title="Shipping", text=text)

    async def _keys(self):
        admin = self.client()
        await self._key("second admin", role="admin", scopes=["*"])
        await self._key("routes", scopes=["parcels:read"], ownerId=self.ids["administrator"])
        await self._key(
            "every setting",
            role="partner",
            scopes=["chat", "personas:read", "parcels:read"],
            ownerId=self.ids["administrator"],
            personaId=self.ids["persona"],
            allowedIps=["127.0.0.0/8", "2001:db8::/32"],
            expiresAt="2101-01-01T00:00:00Z",
            rateLimitEnabled=False,
            metadata={"plan": "pro", "a.b": {"$c": [1, 2.5, None, "é"]}},
        )
        await self._key("expired", expiresAt="2100-01-15T12:15:00Z")
        await self._key("elsewhere", allowedIps=["203.0.113.0/24"])
        await admin.call("apiKeys.update", id=(await self._key("disabled")).id, enabled=False)
        revoked = await self._key("revoked")
        await admin.call("apiKeys.revoke", id=revoked.id)
        await revoked.refused("auth.whoami")
        inactive = await admin.new_member(name="inactive")
        await self._key("of an inactive member", ownerId=inactive)
        await admin.call("members.update", id=inactive, active=False)
        await self._rotate("in grace", await admin.new_key(name="in grace"), 3600)
        await self._rotate("past grace", await admin.new_key(name="past grace"), 1)
        await self.client("in grace, old").call("auth.whoami")
        for counted in COUNTED:
            for name, settings in LIMITS.items():
                await self._key(f"{name}, {counted}", **settings)
        refilled = await self._key("refilled", rateLimitMax=1)
        await refilled.call("auth.whoami")
        await admin.call("apiKeys.resetLimits", id=refilled.id)

    async def _rotate(self, name, key, grace):
        rotated = await self.client().call(
            "apiKeys.rotate", id=key.id, gracePeriodSeconds=grace, idempotencyKey="first"
        )
        self.keep(f"{name}, old", key)
        self.keep(f"{name}, new", key.but(key=rotated["key"]))

    async def _imported_keys(self):
        admin = self.client()
        texts = {name: f"legacy-{secrets.token_hex(16)}" for name in ("used", "unused", "rotated")}
        rows = [
            {
                "name": f"imported, {name}",
                "hash": hashlib.sha256(text.encode()).hexdigest(),
                "start": text[:9],
            }
            for name, text in texts.items()
        ]
        ids = (await admin.call("apiKeys.import", keys=rows))["ids"]
        used, unused, rotated = (
            admin.but(key=text, id=id) for text, id in zip(texts.values(), ids, strict=True)
        )
        await self.keep("imported, used", used).call("auth.whoami")
        self.keep("imported, unused", unused)
        await self._rotate("imported, in grace", rotated, 3600)

    async def _parcels(self):
        for by in ("other admin", "test admin", "admin"):
            made = await self.client(by).call("parcels.create", **PARCEL | {"label": f"Of the {by}"})
        await self.client().call("parcels.sign", id=made["id"])
        cheap = {"price": "9.99", "pin": "0000", "serial": -1, "fragile": False, "extra": {}}
        self.ids["parcel"] = (await self.client().call("parcels.create", **PARCEL | cheap))["id"]

    async def _tickets(self):
        # A sort value of over 1 KB does not fit in a cursor, which then takes another form.
        for title, priority in (("A" * 1200, 1), ("Urgent", 9), ("Later", 1), ("Soon", 5)):
            await self.client().call("tickets.create", title=title, priority=priority)

    async def _tokens(self):
        for name in ("token", "ended token"):
            maker = await self._key(f"maker of the {name}", scopes=["tickets:read", "chat"])
            self.keep(name, await maker.new_token(scopes=["tickets:read"], subject="é", ttlSeconds=3600))
        await self.client().call("apiKeys.update", id=maker.id, scopes=["tickets:read"])

    async def _second_factor(self):
        """Make an account that needs a second factor to sign in, and use its first recovery code."""
        login = {"email": "guarded@example.com", "password": self.member["password"]}
        token = await self._invite("admin", "guarded", login["email"], "member")
        cookie, date = await self.sign_in("session.acceptInvite", token=token, password=login["password"])
        in_browser = partial(self._in_browser, cookie)
        totp = (await in_browser("session.beginTotp"))["secret"]
        await in_browser("session.addTotp", code=pyotp.TOTP(totp).at(date))
        codes = (await in_browser("session.enableSecondFactor"))["recoveryCodes"]
        await self.sign_in("session.login", **login, secondFactor={"recoveryCode": codes[0]})
        self.guarded = {"login": login, "totp": totp, "codes": codes}

    async def _replays(self):
        for method, params, outcome in (
            ("apiKeys.create", {"name": "made once"}, "OK"),
            ("tickets.create", {"title": "Made once", "priority": 2}, "OK"),
            ("persona.delete", {"id": "per_none"}, "NOT_FOUND"),
        ):
            headers = {"Idempotency-Key": f"once for {method}"}
            assert await self.client().outcome(method, headers=headers, **params) == outcome
            self.replays.append((method, params, outcome, headers))

    async def _cursors(self):
        for method in ("persona.list", "members.list", "sources.list", "audit.list"):
            await self.keep_cursor("admin", method)
        await self.keep_cursor("admin", "chat.listMessages", sessionId=self.ids["chat of persona"])
        for sort in (None, ["-priority"], ["priority", "-id"], ["title"]):
            await self.keep_cursor("admin", "tickets.list", sort=sort)
        for sort in ("createdAt", "name", "expiresAt", "lastUsedAt"):
            for descending in (False, True):
                await self.keep_cursor("other admin", "apiKeys.search", sort=sort, descending=descending)
        await self.keep_cursor("other admin", "apiKeys.previewPolicies", maxKeyLifetimeDays=1)
        await self.keep_cursor("operator", "orgs.list")
        await self.keep_cursor("operator", "usage.get", interval="day")

    async def _spend(self, counted):
        """Two calls of the three that each key has."""
        for name in [*LIMITS, *LIMITS]:
            await self.client(f"{name}, {counted}").call("auth.whoami")
