"""Someone with a browser's cookie jar and no key."""

import secrets
from dataclasses import dataclass, field

from tests.support.api import Client

PASSWORD = "correct horse battery staple"
# Lets each person come from an address of their own, so that no test uses up another's attempts.
BEHIND_PROXY = {"trusted_proxies": "127.0.0.1"}


def new_address():
    return "10." + ".".join(str(secrets.randbelow(256)) for _ in range(3))


def new_email():
    return f"user-{secrets.token_hex(4)}@example.com"


def token_of(url):
    return url.rpartition("/")[2]


@dataclass
class Person(Client):
    org: str = None
    key: str = None
    id: str = None
    email: str = None
    cookie: str = None
    address: str = field(default_factory=new_address)

    @property
    def headers(self):
        return {"Cookie": self.cookie, "X-Forwarded-For": self.address}

    async def request(self, *arguments, **options):
        response = await super().request(*arguments, **options)
        if "Set-Cookie" in response.headers:
            self.cookie = response.headers["Set-Cookie"].partition(";")[0]
        return response

    async def accept(self, url, password=PASSWORD, **fields):
        me = await self.call("session.acceptInvite", token=token_of(url), password=password, **fields)
        self.id, self.org, self.email = me["memberId"], me["organizationId"], me["email"]
        return self

    async def follow(self, portal_url, **options):
        me = await self.call("session.usePortalLink", token=token_of(portal_url), **options)
        self.id, self.org, self.email = me["memberId"], me["organizationId"], me["email"]
        return self

    def elsewhere(self):
        """The same person at another computer, not signed in."""
        return self.but(cookie=None, address=new_address())

    async def signed_in_again(self, password=PASSWORD):
        again = self.elsewhere()
        await again.call("session.login", email=self.email, password=password)
        return again

    async def login_outcome(self, password=PASSWORD):
        return await self.elsewhere().outcome("session.login", email=self.email, password=password)

    async def organizations(self):
        return [each["organizationId"] for each in (await self.call("session.me"))["memberships"]]


def visitor(client):
    return Person(client.http, client.url)


async def invite(admin, role="admin", email=None):
    """A new member's link."""
    member = await admin.new_member(email=email or new_email(), role=role)
    return (await admin.call("members.invite", id=member))["url"]


async def portal_link(operator, tenant, email=None, **fields):
    return (await operator.call("orgs.portalLink", id=tenant.org, email=email or new_email(), **fields))[
        "url"
    ]


async def join(admin, role="admin", email=None, password=PASSWORD):
    """A new member, signed in."""
    return await visitor(admin).accept(await invite(admin, role, email), password)
