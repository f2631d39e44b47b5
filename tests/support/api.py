"""A server in the test's own process, and a client that talks to it over HTTP."""

from dataclasses import dataclass, field, replace

from aiohttp import ClientSession
from aiohttp.test_utils import BaseTestServer

from server.app import build_runner
from server.rpc.runtime import Runtime
from server.services.operator import tenants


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

    async def post(self, body, path="/rpc", **options):
        return await self.request("POST", path, json=body, **options)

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

    async def new_member(self, **fields):
        return (await self.call("members.create", **{"name": "test member", **fields}))["id"]

    async def new_persona(self, **fields):
        return (await self.call("persona.create", **{"name": "test persona", **fields}))["id"]


class ProductServer(BaseTestServer):
    """Runs the product's own runner, which pytest-aiohttp's default would replace."""

    def __init__(self, runtime):
        super().__init__()
        self._runtime = runtime

    async def _make_runner(self, **_):
        return build_runner(self._runtime)


@dataclass
class Server:
    runtime: Runtime
    http: ClientSession
    url: str
    stop: object

    async def new_organization(self, name="Test organization"):
        admin = await tenants.create_organization(self.runtime.database, name)
        return Client(self.http, self.url, admin.organization_id, admin.key, admin.key_id)
