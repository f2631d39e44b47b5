import asyncio

import pytest
from multidict import CIMultiDict

from server.auth import authenticator, hashing, key_format
from tests.support.api import rpc


def with_checksum(body):
    return body + key_format.checksum(body)


async def operations(database):
    """What MongoDB was asked, but for the background's polls and its cached read of webhook endpoints."""
    others = r"\.(meta|jobs|webhooks|system\.profile)$"
    asked = {"ns": {"$not": {"$regex": others}}, "command.profile": None}
    return await database["system.profile"].find(asked).to_list(None)


@pytest.mark.parametrize(
    "carrier", [("X-Agent-Key", "{}"), ("Authorization", "Bearer {}"), ("Authorization", "bearer   {}")]
)
async def test_the_other_carriers_work_alone_or_with_the_same_key(admin, carrier):
    name, form = carrier
    other = await admin.new_key()
    assert await admin.outcome(headers={"X-API-Key": None, name: form.format(admin.key)}) == "OK"
    assert await admin.outcome(headers={name: form.format(admin.key)}) == "OK"
    error = await admin.refused("auth.whoami", headers={name: form.format(other.key)})
    assert (error.status, "two different keys" in error.message) == (401, True)


async def test_repeated_headers_must_agree(admin, stranger):
    for name, value, status in [("X-API-Key", stranger.key, 401), ("X-Organization-ID", stranger.org, 403)]:
        headers = CIMultiDict([*admin.headers.items(), (name, value)])
        async with admin.http.post(admin.url + "/rpc", json=rpc("auth.whoami"), headers=headers) as response:
            assert response.status == status


async def test_spaces_around_a_header_are_ignored(admin):
    assert await admin.but(key=f"  {admin.key}\t ", org=f" {admin.org} ").outcome() == "OK"


async def test_a_key_is_never_read_from_the_url(admin):
    query = "&".join(f"{name}={admin.key}" for name in ("key", "apiKey", "X-API-Key"))
    response = await admin.post(rpc("auth.whoami"), f"/rpc?{query}", headers={"X-API-Key": None})
    assert (await response.json())["error"]["data"]["reason"] == "AUTH_MISSING_KEY"


@pytest.mark.parametrize("warm", [False, True])
async def test_only_the_right_secret_learns_why_a_key_is_dead(admin, warm):
    key = await admin.new_key()
    await admin.call("apiKeys.revoke", id=key.id)
    if warm:
        await key.outcome()
    assert await key.but(key=with_checksum(key.record["start"] + "x" * 40)).outcome() == "AUTH_INVALID_KEY"
    assert await key.outcome() == "AUTH_KEY_REVOKED"


async def test_editing_the_role_in_a_keys_text_gains_nothing(admin):
    key = await admin.new_key()
    await key.call("auth.whoami")
    assert (
        await key.but(key=with_checksum(key.key[:-6].replace("member", "admin"))).outcome()
        == "AUTH_INVALID_KEY"
    )


async def test_checks_run_in_order(admin):
    owner = await admin.new_member(active=False)
    key = await admin.new_key(ownerId=owner, allowedIps=["203.0.113.0/24"], scopes=[], rateLimitMax=1)
    await admin.call("apiKeys.update", id=key.id, enabled=False)

    async def reason(client=key):
        return await client.outcome("persona.get", id=5)

    assert await reason(key.but(org="org_wrong")) == "AUTH_KEY_DISABLED"
    await admin.call("apiKeys.update", id=key.id, enabled=True)
    assert await reason(key.but(org="org_wrong")) == "ORG_MISMATCH"
    assert await reason() == "AUTH_OWNER_INACTIVE"
    await admin.call("members.update", id=owner, active=True)
    assert await reason() == "IP_NOT_ALLOWED"
    await admin.call("apiKeys.update", id=key.id, allowedIps=["127.0.0.1"])
    assert await reason() == "SCOPE_MISSING"
    await admin.call("apiKeys.update", id=key.id, scopes=["personas:read"])
    assert [await reason(), await reason()] == ["INVALID_INPUT", "RATE_LIMIT_EXCEEDED"]


@pytest.fixture
def argon2_runs(monkeypatch):
    runs, matches = [], hashing._matches
    monkeypatch.setattr(hashing, "_matches", lambda *pair: runs.append(pair) or matches(*pair))
    return runs


@pytest.fixture
async def profile(server):
    """Starts MongoDB's profiler when it is called."""
    database = server.runtime.database

    async def start():
        # A webhook that an earlier test left could come due meanwhile.
        for name in ("webhooks", "webhook_deliveries"):
            await database[name].delete_many({})
        await database["system.profile"].drop()
        await database.handle.command("profile", 2)
        return database

    yield start
    await database.handle.command("profile", 0)


@pytest.mark.usefixtures("no_upkeep")
async def test_a_warm_key_costs_no_read_and_no_hash(admin, argon2_runs, profile):
    await asyncio.gather(*(admin.call("auth.whoami") for _ in range(20)))
    # Calls that arrive during the first hash share a second.
    assert (cold := len(argon2_runs)) in (1, 2)
    database = await profile()
    for _ in range(300):
        await admin.call("auth.whoami")
    asked = await operations(database)
    assert len(argon2_runs) == cold
    assert [each for each in asked if each["op"] == "query"] == []
    assert len(asked) < 100, "usage is written in batches"


@pytest.mark.usefixtures("no_upkeep")
async def test_wrong_keys_are_cheap_and_lock_nobody_out(admin, argon2_runs, profile):
    await admin.call("auth.whoami")
    unknown = key_format.generate("trk", "admin", "live").whole
    for wrong in (unknown, "junk"):
        await admin.but(key=wrong).outcome()
    database = await profile()
    typo = unknown[:20] + ("a" if unknown[20] != "a" else "b") + unknown[21:]
    guesses = [with_checksum(f"{admin.key[:-46]}{number:040d}") for number in range(50)]
    flood = [admin.but(key=wrong).outcome() for wrong in [typo, unknown, "junk"] * 50 + guesses]
    *refusals, valid = await asyncio.gather(*flood, admin.outcome())
    assert (set(refusals), valid) == ({"AUTH_INVALID_KEY"}, "OK")
    assert len(argon2_runs) == 1
    assert [each for each in await operations(database) if each["op"] == "query"] == []


async def test_the_caches_are_bounded_and_a_flood_evicts_no_valid_key(serve, monkeypatch, argon2_runs):
    monkeypatch.setattr("server.cache._UNKNOWN_NAMES_KEPT", 600)
    monkeypatch.setattr(authenticator, "_KEYS_CACHED", 3)
    server = await serve()
    admin = await server.new_organization()
    await admin.call("auth.whoami")
    for _ in range(7):
        wrong = [admin.but(key=key_format.generate("trk", "admin", "live").whole) for _ in range(100)]
        await asyncio.gather(*(each.outcome() for each in wrong))
    secrets = server.runtime.authenticator._secrets
    assert (await admin.outcome(), len(argon2_runs), len(secrets.unknown)) == ("OK", 1, 600)
    keys = [await admin.new_key() for _ in range(5)]
    assert {await key.outcome() for key in keys * 2} == {"OK"}
    assert len(secrets.known) == 3
