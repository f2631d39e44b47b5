import asyncio
from datetime import datetime, timedelta

from server.auth import tokens
from server.services.operator import console
from server.services.operator import keys as operator_keys
from server.store.ids import now
from tests.support.people import BEHIND_PROXY


async def new_link(server, operator):
    url, _ = await console.issue_link(server.runtime.database, operator.id, server.url)
    return operator.but(key=url.rpartition("/")[2])


async def test_a_link_opens_one_session_which_ends_on_every_server(serve, cleared_mongo_url):
    first, second = servers = [await serve(mongo_url=cleared_mongo_url) for _ in range(2)]
    database, key = first.runtime.database, await first.new_operator(scopes=["audit:read"])

    async def everywhere(client, name="console.me"):
        return sorted(await asyncio.gather(*(client.but(url=each.url).outcome(name) for each in servers)))

    link = await new_link(first, key)
    assert await everywhere(link, "audit.list") == ["SCOPE_MISSING"] * 2
    assert await everywhere(link, "console.signIn") == ["AUTH_INVALID_KEY", "OK"]
    assert await everywhere(link, "console.signIn") == ["AUTH_INVALID_KEY"] * 2

    links = await new_link(first, key), await new_link(first, key), await new_link(first, key)
    opened = await asyncio.gather(*(each.call("console.signIn") for each in links[:2]))
    leaving, staying = [key.but(key=each["token"]) for each in opened]
    assert opened[0] == await leaving.call("console.me") | {"token": leaving.key}
    assert opened[0]["procedures"] == ["audit.list", "console.me", "console.signOut", "rpc.discover"]
    assert await everywhere(leaving) == ["OK"] * 2
    assert await leaving.call("console.signOut") == {"signedOut": True}
    assert await everywhere(leaving) + await everywhere(staying) == ["AUTH_INVALID_KEY"] * 2 + ["OK"] * 2

    events = (await staying.call("audit.list"))["items"]
    actions = [each["action"] for each in events if each["targetId"] == key.id]
    assert [actions.count(f"operator.{each}") for each in ("linkIssued", "signedIn", "signedOut")] == [
        4,
        3,
        1,
    ]
    kept = str([events, *[await database[name].find().to_list(None) for name in (tokens.TOKENS, "meta")]])
    assert not [each for each in (link, *links, leaving, staying) if each.key[-40:] in kept]

    await operator_keys.revoke(second.runtime.database, key.id)
    assert (
        await everywhere(staying) + await everywhere(links[2], "console.signIn") == ["AUTH_KEY_REVOKED"] * 4
    )


async def test_a_session_has_its_keys_addresses_one_route_and_an_end(serve, monkeypatch):
    server = await serve(cors_origins="*", **BEHIND_PROXY)
    admin, key = await server.new_organization(), await server.new_operator(allowed_ips=["203.0.113.0/24"])
    office = {"X-Forwarded-For": "203.0.113.9"}
    link, unused = await new_link(server, key), await new_link(server, key)
    assert await link.outcome("console.signIn") == "IP_NOT_ALLOWED"
    opened = await link.call("console.signIn", headers=office)
    session = key.but(key=opened["token"])
    assert await session.outcome("orgs.list") == "IP_NOT_ALLOWED"
    await session.call("orgs.update", id=admin.org, name="Renamed", headers=office)

    for client in (key, session):
        assert await client.outcome("console.signIn", headers=office) == "SESSION_REQUIRED"
    for client in (session, unused):
        assert await client.acting_in(admin).outcome(headers=office) == "AUTH_INVALID_KEY"
        assert (await client.acting_in(admin).request("GET", "/auth/verify", headers=office)).status == 401
        assert (await client.request("GET", f"/operator/export/{admin.org}", headers=office)).status == 403
    # An app's page is sandboxed, so its origin is null.
    asking = {"Origin": "null", "Access-Control-Request-Method": "POST", **office}
    for method in ("OPTIONS", "POST"):
        reply = await session.request(method, "/operator/rpc", headers=asking, json={})
        assert "Access-Control-Allow-Origin" not in reply.headers and "Set-Cookie" not in reply.headers

    monkeypatch.setattr(tokens, "now", lambda: now() + timedelta(minutes=11))
    assert await unused.outcome("console.signIn", headers=office) == "AUTH_KEY_EXPIRED"
    assert await session.outcome("console.me", headers=office) == "OK"
    monkeypatch.setattr(tokens, "now", lambda: now() + timedelta(hours=8))
    assert datetime.fromisoformat(opened["expiresAt"]) <= tokens.now()
    assert await session.outcome("console.me", headers=office) == "AUTH_KEY_EXPIRED"
