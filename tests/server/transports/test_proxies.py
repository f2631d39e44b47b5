"""Each shipped example, with the real program, in front of a service that echoes its request."""

import asyncio
import re
import sys
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import ClientSession, TCPConnector, web
from yarl import URL

from schemas.errors import ApiError
from tests.support.gateways import COMMANDS, EXAMPLES, copy_example, running
from tests.support.processes import ROOT, free_port

SCOPE = "invoices:read"
IDENTITY = [
    "Organization-ID",
    "Key-ID",
    "Owner-ID",
    "Persona-ID",
    "Key-Role",
    "Key-Scopes",
    "Key-Environment",
    "Token-Subject",
]
CLIENTS_URLS = [
    "/",
    "/orders?page=2",
    "/orders?cost=5",
    "/orders?a=1&cost=5&scope=other&uri=",
    "/orders?cost=0&scope=",
    "/orders&cost=5",
    "/orders%3Fcost=5",
    "/caf%C3%A9/a%20b?q=%FF%0A",
    "/auth/verify?scope=chat",
]


@pytest.fixture
async def server(serve):
    return await serve(trusted_proxies="127.0.0.1")


@pytest.fixture(params=list(COMMANDS))
def proxy(request):
    return request.param


@pytest.fixture
async def front(proxy, server, aiohttp_server, tmp_path):
    """The address of the proxy, which demands SCOPE and spends two calls."""

    async def echo(request):
        seen = {name.lower(): request.headers.getall(name) for name in request.headers}
        seen |= {"method": request.method, "url": request.raw_path, "body": await request.text()}
        return web.json_response(seen)

    app = web.Application(handler_args={"max_field_size": 2**15})
    app.router.add_route("*", "/{path:.*}", echo)
    service, port = await aiohttp_server(app), free_port()
    ports = {8000: port, 8080: URL(server.url).port, 9000: service.port}
    copy_example(proxy, tmp_path, ports, f"scope={SCOPE}&cost=2")
    url = f"http://127.0.0.1:{port}"
    async with running(COMMANDS[proxy](tmp_path), tmp_path, server.http, url):
        yield url


async def new_key(admin, url, **settings):
    return (await admin.new_key(**{"scopes": [SCOPE], **settings})).but(url=url)


async def seen_by_service(client, method="GET", path="/orders", **options):
    response = await client.request(method, URL(client.url + path, encoded=True), **options)
    assert response.status == 200, (method, path, await response.text())
    return await response.json()


async def reason_of(response):
    data = (await response.json())["error"]["data"]
    assert response.status == data["httpStatus"]
    return data["reason"]


def tomorrow():
    return (datetime.now(UTC) + timedelta(days=1)).strftime("%Y-%m-%dT%H:%M:%S.000Z")


async def test_any_request_passes_and_none_changes_the_demands(admin, front):
    key, lacking = await new_key(admin, front), await new_key(admin, front, scopes=["chat", "other"])
    claims = {"X-Forwarded-Uri": "/?scope=chat", "X-Original-URI": "/?cost=9", "X-Envoy-Original-Path": "/"}
    for path in CLIENTS_URLS:
        assert (await seen_by_service(key, path=path, headers=claims))["url"] == path
        refused = await lacking.request("GET", URL(front + path, encoded=True), headers=claims)
        assert await reason_of(refused) == "SCOPE_MISSING"
    assert (await lacking.request("GET", URL(f"{front}/a/../../healthz", encoded=True))).status in (400, 403)

    async def chunks():
        yield b"in "
        yield b"parts"

    methods = ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"]
    for method in methods:
        seen = await seen_by_service(key, method, data="payload")
        assert (seen["method"], seen["body"]) == (method, "payload")
    assert (await seen_by_service(key, "POST", data=chunks()))["body"] == "in parts"
    assert len((await seen_by_service(key, "POST", data="x" * 500_000, expect100=True))["body"]) == 500_000
    assert (await key.request("HEAD", "/orders")).status == 200

    direct = await key.but(url=admin.url).request("GET", "/auth/verify")
    assert int(direct.headers["X-RateLimit-Remaining"]) == 999 - 2 * (len(CLIENTS_URLS) + len(methods) + 3)


async def test_the_service_gets_the_true_identity_and_no_key(admin, front):
    scopes = [SCOPE, *(f"{number:x>100}" for number in range(99))]
    key = await new_key(admin, front, scopes=scopes)
    names = [f"X-{name}" for name in IDENTITY[1:]]
    forged = dict.fromkeys([*names, "X_Persona_ID", "X-Owner_ID"], "forged")
    seen = await seen_by_service(key, headers=forged)
    assert "forged" not in str(seen)
    assert (seen["x-organization-id"], seen["x-key-id"]) == ([admin.org], [key.id])
    assert (seen["x-key-role"], seen["x-key-environment"]) == (["member"], ["live"])
    assert sorted(seen["x-key-scopes"][0].split()) == sorted(scopes)
    assert seen.get("x-persona-id", [""]) == seen.get("x-owner-id", [""]) == [""]

    # A proxy drops the headers that Connection names, and a missing persona would mean all of them.
    persona, owner = await admin.new_persona(), await admin.new_member()
    bound = await new_key(admin, front, personaId=persona, ownerId=owner)
    seen = await seen_by_service(bound, headers={"Connection": "X-Persona-ID, X-Owner-ID"})
    assert (seen["x-persona-id"], seen["x-owner-id"]) == ([persona], [owner])

    token = (await key.but(url=admin.url).call("auth.createToken", subject="é\r\nX: 1"))["token"]
    seen = await seen_by_service(key.but(key=token), headers=forged)
    assert seen["x-token-subject"] == ["%C3%A9%0D%0AX%3A%201"]

    own_token = "Bearer " + "e" * 5000
    seen = await seen_by_service(key, headers={"Authorization": own_token})
    assert seen["authorization"] == [own_token]
    assert key.key not in str(seen)
    for headers in ({"Authorization": f"Bearer {key.key}"}, {"X-Agent-Key": key.key}):
        assert key.key not in str(await seen_by_service(key, headers={"X-API-Key": None, **headers}))


async def test_the_client_gets_its_limits_and_each_refusal(proxy, server, admin, front, monkeypatch):
    key = await new_key(admin, front, rateLimitMax=3, expiresAt=(expiry := tomorrow()))
    passed = await key.request("GET", "/orders")
    for name, value in {
        "X-RateLimit-Limit": "3",
        "X-RateLimit-Remaining": "1",
        "X-Key-Expires-At": expiry,
    }.items():
        # Traefik can give these only to the service.
        assert (
            (await passed.json())[name.lower()] if proxy == "traefik" else passed.headers.getall(name)
        ) == [value]
    unlimited = await (await new_key(admin, front, rateLimitEnabled=False)).request("GET", "/orders")
    assert not [name for name in unlimited.headers if name.lower().startswith(("x-ratelimit", "x-key"))]

    limited = await key.request("POST", "/orders.html", data="payload")
    assert await reason_of(limited) == "RATE_LIMIT_EXCEEDED"
    assert int(limited.headers["Retry-After"]) > 0
    assert (limited.headers["X-RateLimit-Limit"], limited.headers["X-Key-Expires-At"]) == ("3", expiry)
    assert limited.headers["X-Request-ID"] == (await limited.json())["error"]["data"]["requestId"]

    wrong = await key.but(key="wrong").request("GET", "/orders")
    assert (await reason_of(wrong), wrong.headers["WWW-Authenticate"]) == ("AUTH_INVALID_KEY", "Bearer")
    assert await reason_of(await key.but(org="org_wrong").request("GET", "/orders")) == "ORG_MISMATCH"
    await check_addresses(admin, front, "/orders")

    async def fail(*_):
        raise ApiError("STORE_UNAVAILABLE")

    monkeypatch.setattr(server.runtime.admission, "authenticate", fail)
    failed = await key.request("GET", "/orders")
    # Envoy keeps nothing of a 5xx but its status.
    assert failed.status == 503 if proxy == "envoy" else await reason_of(failed) == "STORE_UNAVAILABLE"

    await server.stop()
    down = await key.request("GET", "/orders")
    assert down.status == {"caddy": 502, "traefik": 500}.get(proxy, 503)
    if proxy == "nginx":
        assert await reason_of(down) == "OVERLOADED"


async def check_addresses(admin, url, path):
    """A key's allowedIps see the client's true address: not the proxy's, and not one that it claims."""
    if sys.platform != "linux":  # Others have only one loopback address.
        return
    async with ClientSession(connector=TCPConnector(local_addr=("127.0.0.2", 0))) as http:
        for allowed, status in (("127.0.0.2", 200), ("127.0.0.1", 403), ("203.0.113.7", 403)):
            key = (await new_key(admin, url, allowedIps=[allowed])).but(http=http)
            response = await key.request("GET", path, headers={"X-Forwarded-For": allowed})
            assert response.status == status, allowed


async def test_the_fastapi_example(server, admin, stranger, tmp_path):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-B", "-m", "uvicorn", "service:app", "--port", str(port)]
    command += ["--app-dir", EXAMPLES / "fastapi"]
    async with running(command, tmp_path, server.http, f"{url}/invoices", TENANTRPC_URL=server.url):
        expiry, invoice = tomorrow(), {"customer": "Corner Shop", "cents": 1200}
        key = await new_key(admin, url, scopes=[SCOPE, "invoices:write"], rateLimitMax=7, expiresAt=expiry)
        added = await key.post(invoice, "/invoices?cost=1", headers={"Authorization": "Bearer its-own"})
        assert (added.headers["X-RateLimit-Remaining"], added.headers["X-Key-Expires-At"]) == ("2", expiry)
        assert await seen_by_service(key, path="/invoices") == [invoice]
        limited = await key.post(invoice, "/invoices")
        assert (await reason_of(limited), "Retry-After" in limited.headers) == ("RATE_LIMIT_EXCEEDED", True)

        reader, tester = await asyncio.gather(new_key(stranger, url), new_key(admin, url, environment="test"))
        assert await seen_by_service(reader, path="/invoices") == []
        assert await seen_by_service(tester, path="/invoices") == []
        assert await reason_of(await reader.post(invoice, f"/invoices?scope={SCOPE}")) == "SCOPE_MISSING"
        assert await reason_of(await reader.but(key="clé").request("GET", "/invoices")) == "AUTH_INVALID_KEY"
        await check_addresses(admin, url, "/invoices")
        await server.stop()
        assert (await reader.request("GET", "/invoices")).status == 503


async def test_the_manuals_tls_proxy_keeps_the_route_from_the_public(server, admin, http, tmp_path):
    port = free_port()
    block = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/operations/deployment.md").read_text(), re.S)[1]
    plain = re.sub(r"ssl_certificate.*", "", block).replace("443 ssl", f"127.0.0.1:{port}")
    (tmp_path / "tenantrpc.conf").write_text(plain.replace("http://127.0.0.1:8080", server.url))
    front = f"http://127.0.0.1:{port}"
    async with running(COMMANDS["nginx"](tmp_path), tmp_path, http, f"{front}/trpc/auth.whoami"):
        assert await admin.but(url=front).outcome() == "OK"
        for path in ("/auth/verify?cost=5", "/auth/verify/x", "/auth/%76erify", "//auth/./verify"):
            assert (await admin.request("GET", URL(front + path, encoded=True))).status == 404
