import asyncio
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.api import rpc
from tests.support.waiting import eventually


@pytest.fixture
def server(shared_server):
    return shared_server


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


async def test_a_new_key_has_the_documented_defaults(admin):
    made = await admin.call("apiKeys.create", name="CI")
    key = made.pop("key")
    assert made == {
        "id": made["id"],
        "name": "CI",
        "start": key[: len("trk_member_live_") + 8],
        "role": "member",
        "environment": "live",
        "scopes": ["personas:read", "chat"],
        "ownerId": None,
        "personaId": None,
        "enabled": True,
        "rateLimitEnabled": True,
        "rateLimitMax": 1000,
        "rateLimitTimeWindow": 3_600_000,
        "rateLimitStrategy": "fixed-window",
        "extraWindows": [],
        "quota": None,
        "allowedIps": [],
        "metadata": {},
        "expiresAt": None,
        "revokedAt": None,
        "previousExpiresAt": None,
        "previousLastUsedAt": None,
        "endedSecretSentAt": None,
        "lastUsedAt": None,
        "totalRequests": 0,
        "createdAt": made["createdAt"],
        "state": "active",
        "ownerName": None,
        "previousStart": None,
        "rotatedAt": None,
        "rotateBy": None,
        "disableAt": None,
    }
    assert await admin.call("apiKeys.get", id=made["id"]) == made


async def test_only_the_lookup_and_an_argon2id_hash_are_stored(server, admin):
    key = await admin.new_key()
    await key.call("auth.whoami")
    await admin.call("audit.list")
    database = server.runtime.database
    assert (await database["keys"].find_one({"_id": key.id}))["hash"].startswith("$argon2id$")
    for name in await database.handle.list_collection_names():
        assert key.key[-46:-6] not in str(await database[name].find().to_list(None)), name


async def test_in_an_update_absent_stays_and_null_clears(admin):
    settings = {
        "expiresAt": "2099-01-01T01:00:00.123456+01:00",
        "allowedIps": ["127.0.0.0/8"],
        "personaId": await admin.new_persona(),
        "ownerId": await admin.new_member(),
        "quota": {"max": 5, "period": "day"},
        "extraWindows": [{"max": 5, "timeWindow": 1000}],
        "metadata": {"a": 1},
    }
    key = await admin.new_key(**settings)
    renamed = await admin.call("apiKeys.update", id=key.id, name="renamed")
    assert renamed | {"key": key.key} == key.record | {"name": "renamed"}
    assert renamed["expiresAt"] == "2099-01-01T00:00:00.123Z"
    cleared = await admin.call("apiKeys.update", id=key.id, **dict.fromkeys(settings))
    assert [cleared[name] for name in settings] == [None, [], None, None, None, [], {}]


async def test_metadata_comes_back_as_given(admin):
    metadata = {"$ne": None, "a.b": [1, 2.5, {"$set": "é😀"}], "": 2**62, "__proto__": {"x": 1e300}}
    key = await admin.new_key(metadata=metadata)
    assert (await admin.call("apiKeys.get", id=key.id))["metadata"] == metadata


@pytest.mark.parametrize(
    ("settings", "path", "words"),
    [
        ({"rateLimitTimeWindow": 60}, ["rateLimitTimeWindow"], "milliseconds"),
        ({"rateLimitTimeWindow": 1500}, ["rateLimitTimeWindow"], "whole seconds"),
        ({"rateLimitMax": 0}, ["rateLimitMax"], "greater than or equal to 1"),
        ({"rateLimitMax": "5"}, ["rateLimitMax"], "integer"),
        ({"rateLimitMax": None}, ["rateLimitMax"], "integer"),
        ({"expiresAt": "2099-01-01T00:00:00"}, ["expiresAt"], "no time zone"),
        ({"expiresAt": "9999-12-31T23:59:59-10:00"}, ["expiresAt"], "ISO 8601"),
        ({"expiresAt": 4_000_000_000}, ["expiresAt"], "ISO 8601"),
        ({"expiresAt": "2001-01-01T00:00:00Z"}, ["expiresAt"], "past"),
        ({"scopes": ["audit:read"]}, ["scopes", 0], "member key cannot hold"),
        ({"scopes": ["*"], "role": "partner"}, ["scopes", 0], "partner key cannot hold"),
        ({"allowedIps": ["10.0.0.1/8"]}, ["allowedIps", 0], "10.0.0.0/8"),
        ({"allowedIps": ["example.com"]}, ["allowedIps", 0], "IPv4 or IPv6"),
        ({"metadata": {"a": "x" * 8192}}, ["metadata"], "8 KiB"),
        ({"quota": {"max": 1, "period": "day", "appliesTo": "caht"}}, ["quota", "appliesTo"], "namespace"),
        ({"name": "  "}, ["name"], "at least 1"),
        ({"rate_limit_max": 5}, ["rate_limit_max"], "unknown"),
    ],
)
async def test_a_bad_setting_is_named(admin, settings, path, words):
    error = await admin.refused("apiKeys.create", **{"name": "bad", **settings})
    assert (error.reason, error.paths) == ("INVALID_INPUT", [path])
    assert words in error.message


@pytest.mark.parametrize("fixed", [{"role": "admin"}, {"environment": "test"}])
async def test_role_and_environment_cannot_change(admin, fixed):
    assert await admin.outcome("apiKeys.update", id=(await admin.new_key()).id, **fixed) == "INVALID_INPUT"


async def test_a_dead_key_fails_on_its_very_next_call(admin, clock):
    key = await admin.new_key(expiresAt=in_seconds(60))
    assert await key.outcome() == "OK"
    await admin.call("apiKeys.update", id=key.id, enabled=False)
    assert await key.outcome() == "AUTH_KEY_DISABLED"
    await admin.call("apiKeys.update", id=key.id, enabled=True)
    clock.shift(59.9)
    assert await key.outcome() == "OK"
    clock.shift(0.2)
    assert await key.outcome() == "AUTH_KEY_EXPIRED"
    await admin.call("apiKeys.update", id=key.id, expiresAt=None)
    assert await key.outcome() == "OK"
    assert await admin.call("apiKeys.revoke", id=key.id) == {"revoked": True}
    assert await key.outcome() == "AUTH_KEY_REVOKED"
    assert await admin.outcome("apiKeys.revoke", id=key.id) == "NOT_FOUND"
    assert await admin.outcome("apiKeys.update", id=key.id, enabled=True) == "KEY_REVOKED"


async def test_a_key_that_revokes_itself_fails_within_the_same_batch(admin):
    batch = [rpc("apiKeys.revoke", {"id": admin.id}), rpc("apiKeys.create", {"name": "late"}, id=2)]
    revoked, late = await (await admin.post(batch)).json()
    assert revoked["result"] == {"revoked": True}
    assert late["error"]["data"]["reason"] == "AUTH_KEY_REVOKED"


async def test_list_pages_by_id_and_hides_revoked_keys(admin):
    ids = [admin.id] + [(await admin.new_key()).id for _ in range(3)]
    await admin.call("apiKeys.revoke", id=ids[1])

    async def listed(**params):
        return [key["id"] for key in await admin.call("apiKeys.list", **params)]

    assert await listed() == [ids[0], *ids[2:]]
    assert await listed(includeRevoked=True) == ids
    assert await listed(limit=1, after=ids[0]) == [ids[2]]


async def test_use_is_counted_without_refused_calls(admin):
    key = await admin.new_key(rateLimitMax=3)
    for _ in range(5):
        await key.outcome()
    seen = await admin.call("apiKeys.get", id=key.id)
    assert seen["totalRequests"] == 3
    assert seen["lastUsedAt"] >= seen["createdAt"]


@pytest.mark.parametrize("holder", ["ownerId", "personaId"])
async def test_caps_hold_under_concurrent_creates_on_two_servers(serve, mongo_url, holder):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    bound = {holder: await (admin.new_member() if holder == "ownerId" else admin.new_persona())}
    callers = [admin, admin.but(url=second.url)] * 25
    outcomes = await asyncio.gather(*(each.outcome("apiKeys.create", name="k", **bound) for each in callers))
    assert Counter(outcomes) == {"OK": 5, "KEY_LIMIT_REACHED": 45}


async def test_caps_count_living_keys_and_hold_for_updates(admin, clock):
    await admin.call("organization.update", maxKeysPerOwner=1, maxKeys=3)
    owner = await admin.new_member()
    expiring = await admin.new_key(ownerId=owner, expiresAt=in_seconds(10))
    spare = await admin.new_key()
    assert await admin.outcome("apiKeys.create", name="fourth") == "KEY_LIMIT_REACHED"
    assert await admin.outcome("apiKeys.update", id=spare.id, ownerId=owner) == "KEY_LIMIT_REACHED"
    assert await admin.outcome("apiKeys.update", id=expiring.id, name="at the cap") == "OK"
    clock.shift(11)
    await admin.call("apiKeys.update", id=spare.id, ownerId=owner)
    assert await admin.outcome("apiKeys.update", id=expiring.id, expiresAt=None) == "KEY_LIMIT_REACHED"
    await admin.call("apiKeys.revoke", id=spare.id)
    assert await admin.outcome("apiKeys.update", id=expiring.id, expiresAt=None) == "OK"


async def test_a_key_cannot_hold_up_its_revocation_with_a_queue_of_changes(server, admin):
    busy = await admin.new_key(role="admin", scopes=["*"])

    async def admitted(key, calls):
        async def spent():
            (allowance,) = await watcher.call("apiKeys.allowances", ids=[key.id])
            return allowance["windows"][0]["remaining"] <= 1000 - calls

        await eventually(spent)

    watcher, revoker = [await admin.new_key(role="admin", scopes=["*"]) for _ in range(2)]
    async with server.runtime.lock(admin.org):
        queued = asyncio.gather(*(busy.outcome("apiKeys.create", name="k") for _ in range(20)))
        await admitted(busy, 20)
        revoking = asyncio.ensure_future(revoker.call("apiKeys.revoke", id=busy.id))
        await admitted(revoker, 1)
    await revoking
    assert Counter(await queued) == {"OK": 1, "AUTH_KEY_REVOKED": 19}
