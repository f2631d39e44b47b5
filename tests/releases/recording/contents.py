"""Fills a release's database over the wire, and keeps the secrets and ids that open it again."""

import hashlib
import secrets
from email.utils import parsedate_to_datetime

import pyotp

from tests.releases.passkey import AT_LOCALHOST, Passkey
from tests.support.api import Client, rpc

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
    """`callers`, `member` and `invitation` go into the manifest."""

    def __init__(self, http, organizations):
        self._http = http
        self.callers = {
            name: {"organization": made["organizationId"], "key": made["key"], "id": made["keyId"]}
            for name, made in organizations.items()
        }
        self.ids = {}
        self.member = {
            "email": "admin@example.com",
            "password": "an invented password é",
            "passkey": secrets.token_hex(32),
        }

    async def fill(self, url):
        """Most of the data, on a lone server."""
        self._url = url
        await self._organizations()
        await self._members()
        await self._chats()
        await self._keys()
        await self._imported_keys()
        await self._parcels()
        await self._spend("lone")

    async def leave_unfinished(self, url):
        """The rest, on a server with shared counters that will be cut short."""
        self._url = url
        await self._spend("shared")
        await self._client("second admin").call("persona.delete", id=self.ids["deleted persona"])

    def _client(self, name="admin"):
        caller = self.callers[name]
        return Client(self._http, self._url, caller["organization"], caller["key"], caller["id"])

    def _keep(self, name, client):
        self.callers[name] = {"organization": client.org, "key": client.key, "id": client.id}
        return client

    async def _key(self, name, by="admin", **settings):
        return self._keep(name, await self._client(by).new_key(name=name, **settings))

    async def _organizations(self):
        await self._client().call("organization.update", monthlyMessageLimit=4, maxKeysPerOwner=50)
        await self._client("other admin").call(
            "organization.update", keyPrefix="other", requireOrganizationHeader=False, revealAuthReasons=False
        )
        hidden = await self._key("revoked in secret", by="other admin")
        await self._client("other admin").call("apiKeys.revoke", id=hidden.id)
        await self._key("own prefix", by="other admin")

    async def _invite(self, by, name, email, role):
        admin = self._client(by)
        self.ids[name] = await admin.new_member(name=name, email=email, role=role)
        return (await admin.call("members.invite", id=self.ids[name]))["url"].rpartition("/")[2]

    async def _members(self):
        email, password = self.member["email"], self.member["password"]
        for by, name, role in (("other admin", "partner", "partner"), ("admin", "administrator", "admin")):
            params = {"token": await self._invite(by, name, email, role), "password": password}
            headers = {"User-Agent": "recorder"}
            async with self._http.post(
                f"{self._url}/rpc", json=rpc("session.acceptInvite", params), headers=headers
            ) as response:
                cookie, date = response.headers["Set-Cookie"].partition(";")[0], response.headers["Date"]
        self.callers["browser"] = {"cookie": cookie}
        self.invitation = await self._invite("admin", "invited", "invited@example.com", "member")

        async def in_browser(method, **params):
            headers = {"Cookie": cookie, **AT_LOCALHOST}
            return await Client(self._http, self._url, None, None, None).call(
                method, headers=headers, **params
            )

        self.member["totp"] = (await in_browser("session.beginTotp"))["secret"]
        code = pyotp.TOTP(self.member["totp"]).at(parsedate_to_datetime(date))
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
            admin = self._client(by)
            persona = self.ids[name] = await admin.new_persona(name=name, instructions="Be brief.")
            text = f"Refunds take five working days, says the {name}."
            source = await admin.call("sources.create", personaId=persona, title="Refunds", text=text)
            chat = await admin.call("chat.createSession", personaId=persona, title="A refund")
            await admin.call(
                "chat.sendMessage", sessionId=chat["id"], message=QUESTION, idempotencyKey="first"
            )
            self.ids[f"source of {name}"], self.ids[f"chat of {name}"] = source["id"], chat["id"]
        text = "Parcels leave the depot at noon. " * 45 + "\n\nA damaged crate is replaced. Désolé 😀"
        await self._client().call(
            "sources.create", personaId=self.ids["persona"], title="Shipping", text=text
        )

    async def _keys(self):
        admin = self._client()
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
        await self._client("in grace, old").call("auth.whoami")
        for counted in COUNTED:
            for name, settings in LIMITS.items():
                await self._key(f"{name}, {counted}", **settings)
        refilled = await self._key("refilled", rateLimitMax=1)
        await refilled.call("auth.whoami")
        await admin.call("apiKeys.resetLimits", id=refilled.id)

    async def _rotate(self, name, key, grace):
        rotated = await self._client().call(
            "apiKeys.rotate", id=key.id, gracePeriodSeconds=grace, idempotencyKey="first"
        )
        self._keep(f"{name}, old", key)
        self._keep(f"{name}, new", key.but(key=rotated["key"]))

    async def _imported_keys(self):
        admin = self._client()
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
        await self._keep("imported, used", used).call("auth.whoami")
        self._keep("imported, unused", unused)
        await self._rotate("imported, in grace", rotated, 3600)

    async def _parcels(self):
        for by in ("other admin", "test admin", "admin"):
            made = await self._client(by).call("parcels.create", **PARCEL | {"label": f"Of the {by}"})
        await self._client().call("parcels.sign", id=made["id"])
        cheap = {"price": "9.99", "pin": "0000", "serial": -1, "fragile": False, "extra": {}}
        self.ids["parcel"] = (await self._client().call("parcels.create", **PARCEL | cheap))["id"]

    async def _spend(self, counted):
        """Two calls of the three that each key has."""
        for name in [*LIMITS, *LIMITS]:
            await self._client(f"{name}, {counted}").call("auth.whoami")
