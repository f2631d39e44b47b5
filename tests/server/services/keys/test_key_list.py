"""States, and `apiKeys.search`."""

import asyncio

import pytest

from server.auth.hashing import sha256_hex
from server.auth.records import KEYS
from tests.support.key_times import DAY, in_days

STATES = ("active", "rotating", "disabled", "expired", "revoked", "blocked")


async def found(caller, **params):
    page = await caller.call("apiKeys.search", **params)
    assert page["total"] == len(page["items"])
    return [key["id"] for key in page["items"]]


async def test_the_plain_list_sends_just_what_the_model_of_a_key_would(admin):
    await admin.call(
        "organization.update", maxKeyLifetimeDays=90, maxSecretAgeDays=60, disableUnusedAfterDays=30
    )
    key = await admin.new_key(
        ownerId=await admin.new_member(),
        personaId=await admin.new_persona(),
        extraWindows=[{"max": 5, "timeWindow": 1000, "appliesTo": "chat"}],
        quota={"max": 9, "period": "day"},
        allowedIps=["127.0.0.1"],
        metadata={"snake_case": [1]},
        expiresAt=in_days(5),
    )
    second = key.but(key=(await admin.call("apiKeys.rotate", id=key.id))["key"])
    await admin.call("apiKeys.rotate", id=key.id)
    assert [await key.outcome(), await second.outcome()] == ["AUTH_INVALID_KEY", "OK"]
    await admin.call("apiKeys.revoke", id=(await admin.new_key()).id)
    listed = (await admin.call("apiKeys.list", includeRevoked=True))[1:]
    checked = [await admin.call("apiKeys.get", id=each["id"]) for each in listed]
    assert [list(each.items()) for each in listed] == [list(each.items()) for each in checked]
    assert {name for each in listed for name, value in each.items() if value} == listed[0].keys()


async def test_a_list_that_is_read_again_shows_each_change_of_a_key_its_owner_its_use_and_time(admin, clock):
    owner = await admin.new_member()
    key = await admin.new_key(ownerId=owner, expiresAt=in_days(5))

    async def listed(field):
        _, again = [await admin.call("apiKeys.list", ownerId=owner) for _ in range(2)]
        return again[0][field]

    assert await listed("totalRequests") == 0
    await key.call("auth.whoami")
    assert await listed("totalRequests") == 1
    await admin.call("apiKeys.update", id=key.id, name="Renamed")
    assert await listed("name") == "Renamed"
    await admin.call("members.update", id=owner, name="Billing")
    assert [await listed("ownerName"), await listed("state")] == ["Billing", "active"]
    clock.shift(6 * DAY)
    assert await listed("state") == "expired"


async def test_lists_that_wait_together_each_get_their_own_keys_and_counts(admin, stranger):
    expected = {}
    for calls, tenant in enumerate((admin, stranger), 1):
        key = await tenant.new_key(name="Counted")
        for _ in range(calls):
            await key.call("auth.whoami")
        expected[tenant.id] = [(key.id, calls)]
    callers = [admin, stranger] * 8
    lists = await asyncio.gather(*(each.call("apiKeys.list", search="Counted") for each in callers))
    assert [[(key["id"], key["totalRequests"]) for key in keys] for keys in lists] == [
        expected[each.id] for each in callers
    ]


async def test_a_keys_state_its_filter_and_its_calls_agree(admin, clock):
    keys = {}
    for name, change in (("off", {"active": False}), ("anonymous", {"anonymous": True}), ("removed", None)):
        owner = await admin.new_member(name=name)
        keys[name] = await admin.new_key(ownerId=owner)
        assert keys[name].record["ownerName"] == name
        await admin.call("apiKeys.rotate", id=keys[name].id)
        await admin.call("members.update" if change else "members.remove", id=owner, **(change or {}))
    for state in STATES[1:5]:
        keys[state] = await admin.new_key(expiresAt=in_days(0.5 if state == "expired" else 30))
        await admin.call("apiKeys.rotate", id=keys[state].id)
    await admin.call("apiKeys.disableMany", ids=[keys["disabled"].id, keys["expired"].id])
    await admin.call("apiKeys.revoke", id=keys["revoked"].id)
    clock.shift(DAY / 2)

    listed = {key["id"]: key for key in await admin.call("apiKeys.list", includeRevoked=True)}
    for name, key in keys.items():
        assert listed[key.id]["state"] == (name if name in STATES else "blocked")
        assert (await key.outcome() == "OK") == (name == "rotating")
    assert [listed[keys[name].id]["ownerName"] for name in ("off", "removed")] == ["off", None]
    for state in STATES:
        shown = ("active", "rotating") if state == "active" else (state,)
        expected = [key["id"] for key in listed.values() if key["state"] in shown]
        assert await found(admin, state=state) == expected
        assert [key["id"] for key in await admin.call("apiKeys.list", state=state)] == expected


async def test_a_key_is_found_by_an_old_secrets_start_even_once_revoked(admin, stranger):
    key = await admin.new_key()
    old = key.record["start"]
    await admin.call("organization.update", keyPrefix="acme")
    rotated = await admin.call("apiKeys.rotate", id=key.id)
    assert rotated["previousStart"] == old
    assert [each["id"] for each in await admin.call("apiKeys.list", search=old)] == [key.id]
    assert (await admin.call("apiKeys.finishRotation", id=key.id))["previousStart"] is None
    await admin.call("apiKeys.revoke", id=key.id)
    assert await found(admin, search=old) == await found(admin, search=rotated["start"]) == [key.id]
    assert await found(admin, search="test key") == await found(stranger, search=old) == []


async def test_a_rotation_stored_without_the_old_start_is_found_too(server, admin):
    key = await admin.new_key()
    await admin.call("organization.update", keyPrefix="acme")
    await admin.call("apiKeys.rotate", id=key.id)
    newer_fields = {"previous_start": "", "previous_issued_at": ""}
    await server.runtime.database[KEYS].update_one({"_id": key.id}, {"$unset": newer_fields})
    (shown,) = await admin.call("apiKeys.list", search=key.record["start"])
    assert shown["previousStart"] == "…" + key.record["start"][-8:]


async def test_an_imported_key_is_found_by_the_start_of_its_hash_which_is_never_shown(admin, stranger):
    digest = sha256_hex("sk_old_0123456789abcdef")
    (key_id,) = (await admin.call("apiKeys.import", keys=[{"name": "old", "hash": digest}]))["ids"]
    rotated = await admin.call("apiKeys.rotate", id=key_id)
    assert digest[:8] not in str(rotated)
    assert await found(admin, search=f"sha256:{digest[:16]}") == [key_id]
    assert await found(admin, search=digest[:16]) == await found(stranger, search=f"sha256:{digest}") == []


async def test_filters_by_owner_end_and_use(admin, clock):
    owner = await admin.new_member()
    owned = await admin.new_key(ownerId=owner, expiresAt=in_days(44), scopes=["keys:read"])
    used = await admin.new_key(expiresAt=in_days(44.1))
    disabled = await admin.new_key(expiresAt=in_days(40))
    await admin.call("apiKeys.update", id=disabled.id, enabled=False)
    clock.shift(30 * DAY)
    await used.call("auth.whoami")
    young = await admin.new_key()
    assert await found(admin, ownerId=owner) == await found(admin, expiringSoon=True) == [owned.id]
    assert set(await found(admin, ownerId="none")) == {admin.id, used.id, disabled.id, young.id}
    assert set(await found(admin, unusedForDays=30)) == {owned.id, disabled.id}
    assert await found(admin, unusedForDays=31) == []
    assert await found(owned) == await found(owned, sort="name") == [owned.id]
    assert await found(owned, ownerId="none") == []

    await admin.call("organization.update", maxSecretAgeDays=20)
    assert set(await found(admin, expiringSoon=True)) == {admin.id, owned.id, used.id}
    await admin.call("organization.update", maxSecretAgeDays=None, disableUnusedAfterDays=20)
    clock.shift(DAY / 2)
    assert set(await found(admin, expiringSoon=True)) == {owned.id, used.id}
    clock.shift(6 * DAY)
    await admin.call("auth.whoami")
    assert set(await found(admin, expiringSoon=True)) == {owned.id, used.id, young.id}


@pytest.mark.parametrize("descending", [False, True])
async def test_pages_follow_each_order_and_do_not_shift(admin, clock, descending):
    keys = []
    for name, days in (("b", 3), ("Éa", None), ("a", 1), ("B", 2)):
        clock.shift(1)
        keys.append(await admin.new_key(name=name, environment="test", expiresAt=days and in_days(days)))
    for index in (3, 0, 2):
        clock.shift(1)
        await keys[index].call("auth.whoami")
    orders = {"createdAt": "0123", "name": "2031", "expiresAt": "2301", "lastUsedAt": "1302"}
    for sort, order in orders.items():
        params = {"sort": sort, "descending": descending, "environment": "test", "limit": 2}
        first = await admin.call("apiKeys.search", **params, state="active")
        await admin.call("apiKeys.update", id=first["items"][1]["id"], enabled=False)
        second = await admin.call("apiKeys.search", **params, state="active", cursor=first["nextCursor"])
        await admin.call("apiKeys.update", id=first["items"][1]["id"], enabled=True)
        expected = [keys[int(index)].id for index in order][:: -1 if descending else 1]
        assert [key["id"] for key in first["items"] + second["items"]] == expected
        assert (first["total"], second["total"], second["nextCursor"]) == (4, 3, None)
    for cursor in (first["nextCursor"], "é", "AAAA", "W10="):
        assert (await admin.refused("apiKeys.search", sort="name", cursor=cursor)).paths == [["cursor"]]


async def test_keys_are_disabled_and_revoked_together_or_not_at_all(admin, stranger):
    first, second = await admin.new_key(), await admin.new_key(scopes=["invoices:read"])
    narrow = await admin.new_key(role="admin", scopes=["keys:write", "chat", "personas:read"])
    ids = [first.id, second.id]
    for method in ("apiKeys.disableMany", "apiKeys.enableMany", "apiKeys.revokeMany"):
        error = await admin.refused(method, ids=[*ids, stranger.id])
        assert (error.reason, error.data["index"]) == ("NOT_FOUND", 2)
        assert await admin.outcome(method, ids=[first.id] * 201) == "INVALID_INPUT"
    error = await narrow.refused("apiKeys.disableMany", ids=ids)
    assert (error.reason, error.data["id"]) == ("CEILING_EXCEEDED", second.id)
    assert [await key.outcome() for key in (first, second, stranger)] == ["OK"] * 3

    assert await narrow.call("apiKeys.disableMany", ids=[first.id] * 2) == {"ids": [first.id]}
    assert await admin.call("apiKeys.disableMany", ids=ids) == {"ids": [second.id]}
    assert [await key.outcome() for key in (first, second)] == ["AUTH_KEY_DISABLED"] * 2
    error = await narrow.refused("apiKeys.enableMany", ids=ids)
    assert (error.reason, error.data["id"]) == ("CEILING_EXCEEDED", second.id)
    assert await first.outcome() == "AUTH_KEY_DISABLED"
    assert await narrow.call("apiKeys.revokeMany", ids=ids) == {"ids": ids}
    assert await admin.call("apiKeys.revokeMany", ids=ids) == {"ids": []}
    assert await admin.call("apiKeys.enableMany", ids=ids) == {"ids": []}
    assert [await key.outcome() for key in (first, second)] == ["AUTH_KEY_REVOKED"] * 2
    for action, field in (("key.updated", "enabled"), ("key.revoked", "revokedAt")):
        events = (await admin.call("audit.list", action=action))["items"]
        assert sorted((event["targetId"], *event["changes"]) for event in events) == [
            (key_id, field) for key_id in ids
        ]


async def test_disabling_several_keys_ends_their_tokens_for_good(admin):
    key = await admin.new_key()
    token = key.but(key=(await key.call("auth.createToken"))["token"])
    assert await token.outcome() == "OK"
    await admin.call("apiKeys.disableMany", ids=[key.id])
    assert await admin.call("apiKeys.enableMany", ids=[admin.id, key.id]) == {"ids": [key.id]}
    (event, _) = (await admin.call("audit.list", action="key.updated"))["items"]
    assert event["changes"] == {"enabled": {"before": False, "after": True}}
    assert [await key.outcome(), await token.outcome()] == ["OK", "AUTH_KEY_EXPIRED"]
