import base64
import hashlib

import pytest

from server.auth import key_format


def row(text, **settings):
    return {"name": "imported", "hash": hashlib.sha256(text.encode()).hexdigest(), **settings}


@pytest.mark.parametrize(
    "encode",
    [
        bytes.hex,
        lambda digest: digest.hex().upper(),
        lambda digest: base64.urlsafe_b64encode(digest).decode().rstrip("="),
        lambda digest: base64.b64encode(digest).decode(),
    ],
)
async def test_an_imported_key_works_and_is_upgraded_on_first_use(serve, encode):
    server = await serve()
    admin = await server.new_organization()
    customer = admin.but(key="sk_customer_4")
    assert await customer.outcome() == "AUTH_INVALID_KEY"
    digest = hashlib.sha256(customer.key.encode()).digest()
    done = await admin.call(
        "apiKeys.import", keys=[{"name": "old", "hash": encode(digest), "scopes": ["chat"]}]
    )
    identity = await customer.call("auth.whoami")
    assert ([identity["keyId"]], identity["scopes"]) == (done["ids"], ["chat"])
    stored = await server.runtime.database["keys"].find_one({"_id": identity["keyId"]})
    assert stored["hash"].startswith("$argon2id$")
    assert digest.hex() not in str(stored)
    await server.stop()
    assert await customer.but(url=(await serve()).url).outcome() == "OK"


async def test_a_hash_is_matched_within_its_organization_only(admin, stranger):
    await admin.call("apiKeys.import", keys=[row("shared-text")])
    await stranger.call("apiKeys.import", keys=[row("other-text")])
    assert await stranger.but(key="shared-text").outcome() == "AUTH_INVALID_KEY"
    await stranger.call("apiKeys.import", keys=[row("shared-text")])
    for client in (admin, stranger):
        assert (await client.but(key="shared-text").call("auth.whoami"))["organizationId"] == client.org


async def test_importing_the_hash_of_another_tenants_key_takes_nothing_over(admin, stranger):
    await stranger.call("apiKeys.import", keys=[row(admin.key)])
    assert (await admin.call("auth.whoami"))["keyId"] == admin.id


async def test_a_key_from_another_tenantrpc_can_be_imported(admin):
    text = key_format.generate("trk", "admin", "live").whole
    await admin.call("apiKeys.import", keys=[row(text)])
    assert (await admin.but(key=text).call("auth.whoami"))["role"] == "member"


async def test_an_imported_key_rotates_and_is_revoked_like_any_other(admin):
    (key_id,) = (await admin.call("apiKeys.import", keys=[row("legacy")]))["ids"]
    await admin.call("apiKeys.rotate", id=key_id)
    assert await admin.but(key="legacy").outcome() == "OK"
    await admin.call("apiKeys.revoke", id=key_id)
    assert await admin.but(key="legacy").outcome() == "AUTH_KEY_REVOKED"


async def test_every_bad_row_is_named_none_goes_in_and_a_dry_run_says_the_same(admin):
    await admin.call("apiKeys.import", keys=[row("present")])
    importer = await admin.new_key(role="admin", scopes=["keys:write", "chat"])
    rows = [
        row("good"),
        {"name": "short", "hash": "abc"},
        row("good"),
        row("present"),
        row("a", ownerId="mem_unknown"),
        row("b", rateLimitTimeWindow=60),
        row("c", role="admin", scopes=["*"]),
        "not a row",
    ]
    real = await importer.refused("apiKeys.import", keys=rows)
    fields = ["hash", "hash", "hash", "ownerId", "rateLimitTimeWindow", "scopes"]
    assert real.paths == [*(["keys", index, field] for index, field in enumerate(fields, 1)), ["keys", 7]]
    assert (await importer.refused("apiKeys.import", keys=rows, dryRun=True)).data["issues"] == real.data[
        "issues"
    ]
    assert await importer.call("apiKeys.import", keys=rows[:1], dryRun=True) == {
        "imported": 1,
        "dryRun": True,
        "ids": [],
    }
    assert len(await admin.call("apiKeys.list")) == 3


async def test_an_import_respects_the_caps(admin):
    owner = await admin.new_member()
    rows = [row(f"key-{number}", ownerId=owner) for number in range(6)]
    for dry_run in (True, False):
        assert await admin.outcome("apiKeys.import", keys=rows, dryRun=dry_run) == "KEY_LIMIT_REACHED"
    assert (await admin.call("apiKeys.import", keys=rows[:5]))["imported"] == 5


async def test_only_an_admin_imports_more_than_an_owner_may_have(admin):
    member = await admin.new_key(scopes=["keys:write"], ownerId=await admin.new_member())
    rows = [row(f"dead-{number}", expiresAt="2001-01-01T00:00:00Z") for number in range(6)]
    assert await member.outcome("apiKeys.import", keys=rows) == "KEY_LIMIT_REACHED"
    assert await admin.outcome("apiKeys.import", keys=rows) == "OK"


async def test_a_token_id_may_come_before_the_secret_and_must_be_the_keys_own(serve):
    server = await serve()
    admin, stranger = await server.new_organization(), await server.new_organization()
    rows = [row("sanctum", tokenId="17"), row("plain"), row("5|whole"), row("whole", tokenId="5")]
    sanctum, _, whole, _ = (await admin.call("apiKeys.import", keys=rows))["ids"]
    await stranger.call("apiKeys.import", keys=[row("theirs")])

    async def check(url):
        for text, key_id in (("17|sanctum", sanctum), ("sanctum", sanctum), ("5|whole", whole)):
            assert (await admin.but(key=text, url=url).call("auth.whoami"))["keyId"] == key_id
        for text in ("18|sanctum", "|sanctum", "1|17|sanctum", "17|", "17|plain", f"1|{admin.key}"):
            assert await admin.but(key=text, url=url).outcome() == "AUTH_INVALID_KEY"
        assert await stranger.but(key="17|sanctum", url=url).outcome() == "AUTH_INVALID_KEY"

    await check(server.url)
    await server.stop()
    admin = admin.but(url=(await serve()).url)
    await check(admin.url)
    await admin.call("apiKeys.rotate", id=sanctum)
    assert (await admin.call("apiKeys.verify", key="17|sanctum"))["valid"]
    await admin.call("apiKeys.revoke", id=sanctum)
    assert await admin.but(key="17|sanctum").outcome() == "AUTH_KEY_REVOKED"


@pytest.mark.parametrize("store", ["memory", "mongo", "redis"])
async def test_remaining_calls_are_counted_from_the_start(serve, mongo_url, request, store, clock):
    options = {} if store == "memory" else {"mongo_url": mongo_url}
    if store == "redis":
        options["redis_url"] = request.getfixturevalue("redis_url")
    server = await serve(**options)
    admin = await server.new_organization()
    hourly = [{"max": 50, "timeWindow": 3_600_000}]
    rows = [
        row("quota", quota={"max": 50, "period": "month"}, remaining=2),
        row("lifetime", quota={"max": 50, "period": "lifetime"}, remaining=0),
        row("window", extraWindows=hourly, remaining=1),
        # The main window is as long, so the two share a counter.
        row("shared", extraWindows=hourly, rateLimitMax=3, remaining=2),
        row("surplus", quota={"max": 1, "period": "day"}, remaining=9),
    ]
    await admin.call("apiKeys.import", keys=rows)
    await server.stop()
    admin = admin.but(url=(await serve(**options)).url)
    passed = {
        text: [await admin.but(key=text).outcome() for _ in range(3)].count("OK")
        for text in ("quota", "lifetime", "window", "shared", "surplus")
    }
    assert passed == {"quota": 2, "lifetime": 0, "window": 1, "shared": 2, "surplus": 1}


async def test_remaining_calls_need_a_limit_to_count_in(admin):
    error = await admin.refused("apiKeys.import", keys=[row("unlimited", remaining=5)])
    assert error.paths == [["keys", 0, "remaining"]]


@pytest.mark.parametrize("settings", [{"role": "admin", "environment": "test"}, {"role": "partner"}])
async def test_an_import_does_not_tell_which_hash_an_unseen_key_has(admin, settings):
    known, unknown = ({"name": "Old", "hash": digit * 64} for digit in "12")
    await admin.call("apiKeys.import", keys=[known])
    owner = await admin.new_member(role=settings["role"])
    key = await admin.new_key(scopes=["keys:write"], ownerId=owner, **settings)
    rehearsals = [await key.call("apiKeys.import", keys=[row], dryRun=True) for row in (known, unknown)]
    assert rehearsals[0] == rehearsals[1]
    beside_a_fault = await key.refused("apiKeys.import", keys=[known, {"hash": "bad", "name": "Bad"}])
    assert beside_a_fault.paths == [["keys", 1, "hash"]]
    assert (await key.refused("apiKeys.import", keys=[unknown, known])).paths == [["keys"]]
    assert (await admin.refused("apiKeys.import", keys=[known], dryRun=True)).paths == [["keys", 0, "hash"]]
