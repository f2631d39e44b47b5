import subprocess

import pytest
from aiohttp import web

from tests.support.processes import ROOT, free_port, is_listening, require_program, wait_for


async def test_the_identity_comes_back_in_headers(admin):
    owner = await admin.new_member()
    key = await admin.new_key(ownerId=owner, scopes=["chat", "invoices:read"], rateLimitMax=10)
    response = await key.request("POST", "/auth/verify?scope=invoices:read&cost=3")
    assert response.status == 200
    assert (
        dict(response.headers).items()
        >= {
            "X-Organization-ID": admin.org,
            "X-Key-ID": key.id,
            "X-Owner-ID": owner,
            "X-Key-Role": "member",
            "X-Key-Scopes": "chat invoices:read",
            "X-Key-Environment": "live",
            "X-RateLimit-Remaining": "7",
        }.items()
    )


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("scope=chat,invoices:write", 403),
        ("cost=5000", 429),
        ("cost=0", 400),
        ("scope=", 400),
        ("scpoe=chat", 400),
    ],
)
async def test_unmet_or_misspelt_demands_let_nobody_in(admin, query, status):
    response = await (await admin.new_key()).request("GET", f"/auth/verify?{query}")
    assert (response.status, "X-Key-ID" in response.headers) == (status, False)


@pytest.fixture
async def server(serve):
    return await serve(trusted_proxies="127.0.0.1")


@pytest.fixture
async def nginx(server, aiohttp_server, tmp_path):
    """The shipped example, with only its ports changed, in front of a service that echoes its headers."""

    async def echo(request):
        return web.json_response({**request.headers, "body": await request.text()})

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", echo)
    service, port = await aiohttp_server(app), free_port()
    site = (ROOT / "examples/nginx/tenantrpc.conf").read_text()
    site = site.replace(":8000;", f":{port};").replace(":9000;", f":{service.port};")
    site = site.replace("http://127.0.0.1:8080", server.url)
    temporary = "".join(
        f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = tmp_path / "nginx.conf"
    config.write_text(
        f"daemon off; pid nginx.pid; events {{}} http {{ access_log off; {temporary}\n{site} }}"
    )
    process = subprocess.Popen([require_program("nginx"), "-p", tmp_path, "-c", config, "-e", "error.log"])
    wait_for(lambda: is_listening(port))
    yield f"http://127.0.0.1:{port}"
    process.terminate()
    process.wait()


async def test_nginx_passes_the_identity_on_and_each_refusal_back(server, admin, nginx):
    key = (await admin.new_key(rateLimitMax=1)).but(url=nginx)
    forged = {"X-Key-Role": "admin", "X-Owner-ID": "mem_forged"}
    passed = await key.request("POST", "/invoices?cost=0&page=2", data="payload", headers=forged)
    seen = await passed.json()
    assert (seen["X-Key-ID"], seen["X-Key-Role"], seen["body"]) == (key.id, "member", "payload")
    assert not seen.keys() & {"X-API-Key", "X-Owner-ID"}
    assert passed.headers["X-RateLimit-Remaining"] == "0"

    elsewhere = (await admin.new_key(allowedIps=["203.0.113.7"])).but(url=nginx)
    for client, status, reason in [
        (key.but(key="wrong"), 401, "AUTH_INVALID_KEY"),
        (key.but(org="org_wrong"), 403, "ORG_MISMATCH"),
        (elsewhere, 403, "IP_NOT_ALLOWED"),
        (key, 429, "RATE_LIMIT_EXCEEDED"),
    ]:
        response = await client.request("POST", "/invoices.html", headers={"X-Forwarded-For": "203.0.113.7"})
        assert (response.status, (await response.json())["error"]["data"]["reason"]) == (status, reason)
    assert int(response.headers["Retry-After"]) > 0
    await server.stop()
    assert (await key.request("GET", "/invoices")).status == 503
