import json
import subprocess
from urllib.parse import quote

import pytest
from aiohttp import web

from server.settings import Settings, SetupError
from server.transports.cors import allowed_origins
from tests.support.api import rpc
from tests.support.node import CLIENTS
from tests.support.people import BEHIND_PROXY, join
from tests.support.processes import missing

SHOP = "https://shop.example.com"
GRANT = "Access-Control-Allow-Origin"


def preflight(client, path="/rpc", origin=SHOP):
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "x-api-key,traceparent",
    }
    return client.but(key=None, org=None).request("OPTIONS", path, headers={"Origin": origin, **asked})


async def test_no_origin_is_granted_by_default(admin):
    assert GRANT not in (await preflight(admin)).headers
    reply = await (await admin.new_token()).post(rpc("auth.whoami"), headers={"Origin": SHOP})
    assert (reply.status, GRANT in reply.headers) == (200, False)


@pytest.mark.parametrize("origins", ["http://localhost:3000, HTTPS://Shop.example.com:443/", "*"])
async def test_only_a_token_is_granted_and_only_on_the_routes_of_calls(serve, origins):
    admin = await (await serve(cors_origins=origins, **BEHIND_PROXY)).new_organization()
    page, member = await admin.new_token(), await join(admin)
    for path in ("/rpc", "/trpc/auth.whoami", "/api/trpc/auth.whoami"):
        reply = await preflight(admin, path)
        assert (reply.status, reply.headers[GRANT]) == (204, SHOP)
        assert reply.headers["Access-Control-Allow-Headers"] == "x-api-key,traceparent"
        assert "Access-Control-Allow-Credentials" not in reply.headers
    for path in ("/operator/rpc", "/dashboard/", "/mcp", "/auth/verify"):
        assert GRANT not in (await preflight(admin, path)).headers

    async def is_granted(client, origin=SHOP, **headers):
        return GRANT in (await client.post(rpc("auth.whoami"), headers={"Origin": origin, **headers})).headers

    assert await is_granted(page)
    assert await is_granted(page.but(org="org_wrong"))
    assert not await is_granted(page, Authorization=f"Bearer {admin.key}")
    assert [await is_granted(each) for each in (admin, member, admin.but(key=None))] == [False] * 3
    for other in (f"{SHOP}.example.org", "http://shop.example.com", "null"):
        assert await is_granted(page, other) == (origins == "*")
        assert (GRANT in (await preflight(admin, origin=other)).headers) == (origins == "*")
    # A server that passes its visitor's Origin on, and this server's own reference page.
    assert await admin.outcome(headers={"Origin": SHOP}) == "OK"
    assert await admin.outcome(headers={"Origin": admin.url, "Sec-Fetch-Site": "same-origin"}) == "OK"


async def test_a_url_carries_a_token_but_never_a_key(admin):
    async def status(params, route="/trpc/auth.whoami"):
        path = f"{route}?connectionParams={quote(params)}"
        return (await admin.but(key=None, org=None).request("GET", path)).status

    token = (await admin.new_token()).key
    good = json.dumps({"token": token, "organizationId": admin.org})
    assert await status(good) == await status(good, "/api/trpc/auth.whoami") == 200
    assert await status(good, "/auth/verify/trpc/orders") == 401
    assert await status(json.dumps({"token": token, "organizationId": 7})) == 403
    for params in (json.dumps({"token": admin.key, "organizationId": admin.org}), "[]", "{", '{"token": 1}'):
        assert await status(params) == 401


@pytest.mark.parametrize(
    "text", ["shop.example.com", f"{SHOP}/cart", "https://*.example.com", "ftp://example.com"]
)
def test_what_is_no_origin_stops_the_start(text):
    with pytest.raises(SetupError, match="--cors-origins takes origins"):
        allowed_origins(Settings(cors_origins=text))


async def test_the_stock_client_and_the_sdk_in_a_page_of_another_origin(chromium, serve, aiohttp_server):
    if not (bundler := CLIENTS / "node_modules/.bin/esbuild").exists():
        missing("tests/clients/node_modules")
    script = subprocess.check_output(
        [bundler, "--bundle", "--log-level=error", CLIENTS / "page.mjs"], text=True
    )

    async def blank(_):
        return web.Response(text="<title>Shop</title>", content_type="text/html")

    site = web.Application()
    site.router.add_get("/", blank)
    port = (await aiohttp_server(site)).port
    admin = await (await serve(cors_origins=f"http://localhost:{port}")).new_organization()
    key = await admin.new_key()
    settings = {"server": admin.url, "organizationId": admin.org, "personaId": await admin.new_persona()}
    token = (await key.new_token(subject="visitor")).key

    page = await chromium.new_page()

    async def use(name, token=token, host="localhost"):
        await page.goto(f"http://{host}:{port}/")
        await page.add_script_tag(content=script)
        return await page.evaluate(f"uses.{name}", settings | {"token": token})

    for name in ("batch", "batchStream", "sdk"):
        assert await use(name) == {
            "subject": "visitor",
            "events": ["text", "done"],
            "refusal": "SCOPE_MISSING",
        }
    assert await use("mutation", key.key) == await use("mutation", host="127.0.0.1") == "TransportError"
    assert len((await admin.call("chat.listSessions"))["items"]) == 3
    await admin.call("apiKeys.revoke", id=key.id)
    assert await use("mutation") == "AUTH_KEY_REVOKED"
