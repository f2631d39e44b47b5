import asyncio

import pytest
from yarl import URL


@pytest.fixture
def server(shared_server):
    return shared_server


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
        ("scpoe=chat&uri=/", 400),
        ("scope=invoices:write&uri=/orders?a=1&scope=chat", 403),
    ],
)
async def test_unmet_or_misspelt_demands_let_nobody_in(admin, query, status):
    response = await (await admin.new_key()).request("GET", f"/auth/verify?{query}")
    assert (response.status, "X-Key-ID" in response.headers) == (status, False)


@pytest.mark.parametrize(
    ("rest", "cost"),
    [
        ("/", 1),
        ("/orders?page=2&cost=5&scope=invoices:write", 1),
        ("/cost=5/a%2Fb//%0A%FF?cost=0&%FF", 1),
        ("/../../healthz", 1),
        ("?cost=2&uri=/orders?page=2&cost=5&scope=invoices:write", 2),
        ("?cost=2&uri=/orders&cost=5", 2),
    ],
)
async def test_the_clients_path_and_query_are_ignored(admin, rest, cost):
    key, url = await admin.new_key(rateLimitMax=10), URL(f"{admin.url}/auth/verify{rest}", encoded=True)
    response = await key.request("DELETE", url)
    assert (response.headers["X-Key-ID"], response.headers["X-RateLimit-Remaining"]) == (
        key.id,
        str(10 - cost),
    )
    assert (await key.but(key="wrong").request("GET", url)).status == 401


async def test_a_services_own_bearer_token_may_come_beside_the_key(admin):
    key = await admin.new_key()
    for path, in_header, bearer, status in [
        ("/auth/verify", key.key, "eyJhbGciOiJIUzI1NiJ9.e30.c2ln", 200),
        ("/auth/verify/orders", key.key, "its-own", 200),
        ("/auth/verify", None, key.key, 200),
        ("/auth/verify", key.key, key.key, 200),
        ("/auth/verify", key.key, admin.key, 401),
        ("/auth/verify", "wrong", key.key, 401),
        ("/auth/verify", None, "its-own", 401),
        ("/trpc/auth.whoami", key.key, "its-own", 401),
    ]:
        headers = {"X-API-Key": in_header, "Authorization": f"Bearer {bearer}"}
        response = await key.request("GET", path, headers=headers)
        assert response.status == status, (path, in_header, bearer)
        assert ("X-Envoy-Auth-Headers-To-Remove" in response.headers) == (status == 200 and bearer == key.key)


async def test_a_websocket_to_the_service_is_verified_like_any_request(admin):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    for path in ("/auth/verify", "/auth/verify/rpc"):
        assert (await admin.request("GET", path, headers=upgrade)).status == 200


async def test_a_body_that_is_announced_and_not_sent_ends_the_connection(admin):
    url = URL(admin.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    headers = "".join(f"{name}: {value}\r\n" for name, value in admin.headers.items())
    writer.write(f"POST /auth/verify HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n{headers}\r\n".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    writer.close()
    assert head.startswith(b"HTTP/1.1 200 ") and b"Connection: close" in head
