"""A server in the test's own process, and a client that talks to it over HTTP."""

import secrets
from dataclasses import dataclass, field, replace

from aiohttp import ClientSession
from aiohttp.test_utils import BaseTestServer

from server.app import build_runner
from server.rpc.runtime import Runtime
from server.services.admin_transaction import command_transaction
from server.services.operator import keys as operator_keys
from server.services.operator import tenants
from tenantrpc.sdk.archives import sdk_routes


class RpcError(Exception):
    def __init__(self, error, response):
        super().__init__(f"{error['data']['reason']}: {error['message']}")
        self.code = error["code"]
        self.message = error["message"]
        self.data = error["data"]
        self.reason = error["data"]["reason"]
        self.status = response.status
        self.headers = response.headers

    @property
    def paths(self):
        return [issue["path"] for issue in self.data["issues"]]


def rpc(method, params=None, id=1):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": {} if params is None else params}


@dataclass
class Client:
    """One key. `record` is what apiKeys.create returned for it."""

    http: ClientSession
    url: str
    org: str
    key: str
    id: str
    record: dict = field(default_factory=dict)
    path: str = "/rpc"

    @property
    def headers(self):
        return {"X-API-Key": self.key, "X-Organization-ID": self.org}

    def but(self, **changes):
        return replace(self, **changes)

    async def request(self, method, path, *, headers=None, **options):
        """`headers` are added to the key's own; None removes one."""
        merged = {
            name: value for name, value in (self.headers | (headers or {})).items() if value is not None
        }
        target = self.url + path if isinstance(path, str) else path
        response = await self.http.request(method, target, headers=merged, **options)
        await response.read()
        return response

    async def post(self, body, path=None, **options):
        return await self.request("POST", path or self.path, json=body, **options)

    async def call(self, method, /, *, headers=None, **params):
        response = await self.post(rpc(method, params), headers=headers)
        body = await response.json()
        if "error" in body:
            raise RpcError(body["error"], response)
        return body["result"]

    async def refused(self, method, /, **params):
        try:
            result = await self.call(method, **params)
        except RpcError as error:
            return error
        raise AssertionError(f"{method} was not refused: {result}")

    async def outcome(self, method="auth.whoami", /, **params):
        """OK, or the error's reason."""
        try:
            await self.call(method, **params)
        except RpcError as error:
            return error.reason
        return "OK"

    async def new_key(self, **settings):
        made = await self.call("apiKeys.create", **{"name": "test key", **settings})
        return self.but(key=made["key"], id=made["id"], record=made)

    async def new_token(self, **params):
        return self.but(key=(await self.call("auth.createToken", **params))["token"])

    async def new_member(self, **fields):
        return (await self.call("members.create", **{"name": "test member", **fields}))["id"]

    async def new_persona(self, **fields):
        return (await self.call("persona.create", **{"name": "test persona", **fields}))["id"]


class Operator(Client):
    """An operator key, at /operator/rpc."""

    def acting_in(self, organization):
        return Client(self.http, self.url, organization.org, self.key, self.id)

    async def new_plan(self, **limits):
        plan = f"plan-{secrets.token_hex(4)}"
        await self.call("plans.set", id=plan, limits=limits)
        return plan

    async def new_tenant(self, **fields):
        """The admin key of a new organization, with no limits of its own."""
        made = await self.call("orgs.create", **{"name": "Test organization", **fields})
        admin = Client(self.http, self.url, made["id"], made["key"], made["keyId"], made)
        await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
        return admin

    async def tenant_on(self, **limits):
        """`new_tenant`, on a new plan with these limits."""
        return await self.new_tenant(plan=await self.new_plan(**limits))

    async def grant(self, tenant, amount, name=None):
        grant = {
            "organizationId": tenant.org,
            "amount": amount,
            "idempotencyKey": name or secrets.token_hex(8),
        }
        return (await self.call("credits.grant", **grant))["balance"]

    async def balance(self, tenant):
        return (await self.call("orgs.get", id=tenant.org))["credits"]

    async def billed(self, tenant):
        """The tenant's units in all."""
        found = await self.call("usage.get", organizationId=tenant.org, interval="month")
        return sum(item["units"] for item in found["items"])


async def new_operator(database, http, url, allowed_ips=(), scopes=("*",)):
    key, text = await operator_keys.create(database, "Test operator", list(allowed_ips), scopes)
    return Operator(http, url, None, text, key.id, path="/operator/rpc")


async def set_suspended(database, organization_id, suspended):
    await command_transaction(database, organization_id, lambda tx: tenants.set_suspended(tx, suspended))


class ProductServer(BaseTestServer):
    """Runs the product's own runner, which pytest-aiohttp's default would replace."""

    def __init__(self, runtime):
        super().__init__()
        self._runtime = runtime

    async def _make_runner(self, **_):
        return build_runner(self._runtime, sdk_routes(self._runtime.api, self._runtime.settings))


@dataclass
class Server:
    runtime: Runtime
    http: ClientSession
    url: str
    stop: object

    async def new_organization(self, name="Test organization"):
        admin = await tenants.create_organization(self.runtime.database, name, self.runtime.api)
        return Client(self.http, self.url, admin.organization_id, admin.key, admin.key_id)

    async def new_operator(self, **settings):
        return await new_operator(self.runtime.database, self.http, self.url, **settings)
