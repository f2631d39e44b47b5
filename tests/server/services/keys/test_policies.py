"""The longest lifetime and the longest age of a secret."""

import pytest

from server.auth.hashing import sha256_hex
from server.services.keys import policy_change
from server.services.operator.access import issue_admin_key
from server.store.tenant import TenantCollection
from tests.support.key_times import DAY, get_key, in_days, rotate

# First, so that the admin key too is made at the time that stands still.
pytestmark = pytest.mark.usefixtures("clock")
BOTH = pytest.mark.parametrize(
    ("setting", "field"), [("maxKeyLifetimeDays", "expiresAt"), ("maxSecretAgeDays", "rotateBy")]
)


@pytest.fixture
def boss(operator, admin):
    """An admin of the organization whom no policy ends."""
    return operator.acting_in(admin)


async def test_policies_are_off_until_an_admin_gives_whole_days(admin):
    settings = ("maxKeyLifetimeDays", "maxSecretAgeDays", "disableUnusedAfterDays")
    organization = await admin.call("organization.get")
    member = await admin.new_key(scopes=["keys:read", "keys:write"])
    for setting in settings:
        assert organization[setting] is None
        for days in (0, -1, 1.5, "30", 3651):
            assert (await admin.refused("organization.update", **{setting: days})).paths == [[setting]]
        assert await member.outcome("organization.update", **{setting: 30}) == "SCOPE_MISSING"
    await admin.call("organization.update", keysMayManageKeys=False, maxSecretAgeDays=30)
    event = (await admin.call("audit.list", action="organization.updated"))["items"][0]
    assert event["changes"].keys() == {"keysMayManageKeys", "maxSecretAgeDays"}
    assert await admin.outcome("organization.update", maxSecretAgeDays=None) == "SESSION_REQUIRED"
    assert await admin.outcome("organization.update", requireSecondFactor=True) == "SESSION_REQUIRED"


@BOTH
async def test_an_old_key_gets_seven_days_and_then_ends_on_every_server(
    serve, mongo_url, clock, setting, field
):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    elsewhere = admin.but(url=second.url)
    clock.shift(400 * DAY)
    await elsewhere.call("auth.whoami")
    await admin.call("organization.update", **{setting: 1})
    assert (await get_key(elsewhere, admin))[field] == in_days(7)
    clock.shift(7 * DAY - 1)
    assert await admin.outcome() == await elsewhere.outcome() == "OK"
    clock.shift(1)
    assert await admin.outcome() == "AUTH_KEY_EXPIRED"
    assert "policy" in (await elsewhere.refused("auth.whoami")).message

    issued = await issue_admin_key(first.runtime.database, admin.org, let_keys_manage_keys=False)
    rescue = admin.but(key=issued.key, id=issued.key_id)
    assert (await get_key(rescue, rescue))[field] == in_days(1)
    assert (await get_key(rescue, admin))["state"] == "expired"


@BOTH
async def test_tightening_gives_notice_and_puts_off_no_deadline(admin, boss, clock, setting, field):
    await boss.call("organization.update", **{setting: 90})
    clock.shift(40 * DAY)
    younger = await admin.new_key()
    clock.shift(48 * DAY)
    await boss.call("organization.update", **{setting: 30})
    assert [(await get_key(boss, key))[field] for key in (admin, younger)] == [in_days(2), in_days(7)]
    clock.shift(DAY)
    for days in (30, 35):
        await boss.call("organization.update", **{setting: days})
        assert [(await get_key(boss, key))[field] for key in (admin, younger)] == [in_days(1), in_days(6)]


@BOTH
async def test_lifting_a_policy_frees_live_keys_and_brings_back_none(admin, boss, clock, setting, field):
    await boss.call("organization.update", **{setting: 30})
    ended_at = (await get_key(boss, admin))[field]
    clock.shift(20 * DAY)
    younger = await admin.new_key()
    clock.shift(20 * DAY)
    assert await admin.outcome() == "AUTH_KEY_EXPIRED"
    await boss.call("organization.update", **{setting: None})
    assert [(await get_key(boss, key))[field] for key in (admin, younger)] == [ended_at, None]
    assert [key["id"] for key in await boss.call("apiKeys.list", state="expired")] == [admin.id]
    assert await admin.outcome() == "AUTH_KEY_EXPIRED"
    renewed = await rotate(boss, admin, expiresAt=None)
    clock.shift(400 * DAY)
    assert [await key.outcome() for key in (admin, younger, renewed)] == ["AUTH_INVALID_KEY", "OK", "OK"]
    assert await boss.outcome() == "OK"


@BOTH
async def test_the_ends_of_many_keys_are_kept_over_several_transactions(
    admin, boss, clock, monkeypatch, setting, field
):
    await boss.call("organization.update", **{setting: 30})
    await admin.call("apiKeys.import", keys=[{"name": "old", "hash": sha256_hex(text)} for text in "abcdef"])
    ended_at, written, update_all = in_days(30), [], TenantCollection.update_all

    async def count_and_update(keys, where, operators):
        written.append(await keys.count(where))
        await update_all(keys, where, operators)

    monkeypatch.setattr(policy_change, "_KEYS_PER_TRANSACTION", 3)
    monkeypatch.setattr(TenantCollection, "update_all", count_and_update)
    clock.shift(40 * DAY)
    assert (await boss.call("organization.update", **{setting: None}))[setting] is None
    assert (max(written), sum(written)) == (3, 7)
    assert [key[field] for key in await boss.call("apiKeys.list", state="expired")] == [ended_at] * 7
    assert len((await boss.call("audit.list", action="organization.updated"))["items"]) == 2


async def test_no_call_gives_a_key_more_than_the_lifetime(admin, boss, clock):
    await admin.call("organization.update", maxKeyLifetimeDays=30, maxKeys=4)
    clock.shift(DAY)
    key, short = await admin.new_key(), await admin.new_key(expiresAt=in_days(30))
    assert key.record["expiresAt"] == short.record["expiresAt"] == in_days(30)
    row = {"name": "old", "hash": sha256_hex("sk_old_0123456789abcdef")}
    error = await admin.refused("apiKeys.import", keys=[row | {"expiresAt": in_days(31)}])
    assert error.paths == [["keys", 0, "expiresAt"]]
    (imported,) = (await admin.call("apiKeys.import", keys=[row]))["ids"]
    assert (await admin.call("apiKeys.get", id=imported))["expiresAt"] == in_days(30)
    assert await admin.outcome("apiKeys.create", name="fifth") == "KEY_LIMIT_REACHED"

    clock.shift(10 * DAY)
    for later in (None, in_days(21)):
        for method in ("apiKeys.update", "apiKeys.rotate"):
            assert in_days(20) in (await boss.refused(method, id=key.id, expiresAt=later)).message
    for later in (None, in_days(31)):
        assert (await boss.refused("apiKeys.create", name="k", expiresAt=later)).paths == [["expiresAt"]]
    assert (await rotate(boss, key, gracePeriodSeconds=30 * DAY)).record["previousExpiresAt"] == in_days(20)

    clock.shift(20 * DAY)
    assert "Create a new key" in (await boss.refused("apiKeys.rotate", id=key.id)).message
    assert await admin.but(key="sk_old_0123456789abcdef").outcome() == "AUTH_KEY_EXPIRED"
    assert await boss.outcome("apiKeys.create", name="fifth") == "OK"


async def test_only_an_admin_key_makes_a_successor_that_outlives_it(admin, clock):
    member = await admin.new_key(ownerId=await admin.new_member(), scopes=["keys:write"])
    await admin.call("organization.update", maxKeyLifetimeDays=30)
    clock.shift(20 * DAY)
    assert (await admin.new_key(role="admin", scopes=["*"])).record["expiresAt"] == in_days(30)
    assert (await member.new_key()).record["expiresAt"] == in_days(10)
    assert await member.outcome("apiKeys.create", name="k", expiresAt=in_days(11)) == "CEILING_EXCEEDED"
    newer = await admin.new_key(ownerId=member.record["ownerId"], scopes=[])
    assert await member.outcome("apiKeys.rotate", id=newer.id) == "CEILING_EXCEEDED"


async def test_only_a_new_secret_puts_off_rotate_by(admin, boss, clock):
    old = await admin.new_key()
    await admin.call("organization.update", maxSecretAgeDays=30)
    clock.shift(28 * DAY)
    for enabled in (False, True):
        assert (await boss.call("apiKeys.update", id=old.id, enabled=enabled))["rotateBy"] == in_days(2)
    new = await rotate(boss, old, gracePeriodSeconds=7 * DAY)
    assert [new.record["rotateBy"], new.record["previousExpiresAt"]] == [in_days(30), in_days(2)]
    clock.shift(2 * DAY)
    assert [await key.outcome() for key in (admin, old, new)] == ["AUTH_KEY_EXPIRED"] * 2 + ["OK"]
    assert [await (await rotate(boss, admin)).outcome(), await admin.outcome()] == ["OK", "AUTH_INVALID_KEY"]


async def test_an_old_secret_in_grace_ends_by_its_own_age_for_good(admin, boss, clock):
    old = await admin.new_key()
    clock.shift(100 * DAY)
    new = await rotate(boss, old, gracePeriodSeconds=30 * DAY)
    await boss.call("organization.update", maxSecretAgeDays=60)
    assert (await get_key(boss, old))["previousExpiresAt"] == in_days(7)
    clock.shift(7 * DAY)
    for days in (60, None):
        await boss.call("organization.update", maxSecretAgeDays=days)
        assert [await old.outcome(), await new.outcome()] == ["AUTH_KEY_EXPIRED", "OK"]
        assert await boss.call("apiKeys.list", state="rotating") == []


async def test_the_preview_says_what_the_update_then_does(admin, stranger, clock):
    idle, short = await admin.new_key(), await admin.new_key(expiresAt=in_days(52))
    fresh, revoked = await admin.new_key(), await admin.new_key()
    await admin.call("apiKeys.revoke", id=revoked.id)
    clock.shift(50 * DAY)
    await (await rotate(admin, fresh)).call("auth.whoami")
    policies = {"maxKeyLifetimeDays": 70, "maxSecretAgeDays": 60, "disableUnusedAfterDays": 30}
    first = await admin.call("apiKeys.previewPolicies", **policies, limit=2)
    second = await admin.call("apiKeys.previewPolicies", **policies, cursor=first["nextCursor"])
    said = [(each["key"]["id"], each["effect"], each["endsAt"]) for each in first["items"] + second["items"]]
    assert said == [
        (idle.id, "disabled", in_days(7)),
        (admin.id, "rotationDue", in_days(10)),
        (fresh.id, "expires", in_days(20)),
    ]
    assert [first[name] for name in ("total", "endingSoon", "lastAdminKeyEndsAt")] == [3, 2, in_days(10)]
    assert (first["expiring"], first["gracesCutShort"]) == (3, 0)
    assert first["items"][0]["laterEnds"] == [
        {"effect": "rotationDue", "endsAt": in_days(10)},
        {"effect": "expires", "endsAt": in_days(20)},
    ]
    unchanged = await admin.call("apiKeys.previewPolicies")
    assert (unchanged["total"], unchanged["lastAdminKeyEndsAt"]) == (0, None)

    await admin.call("organization.update", **policies)
    fields = {"disabled": "disableAt", "rotationDue": "rotateBy", "expires": "expiresAt"}
    for key_id, effect, at in said:
        assert (await admin.call("apiKeys.get", id=key_id))[fields[effect]] == at
    assert (await get_key(admin, short))["expiresAt"] == in_days(2)
    assert (await get_key(stranger, stranger))["rotateBy"] is None


async def test_the_preview_shows_a_grace_that_would_be_cut_short(admin, clock):
    lasting, ending = await admin.new_key(), await admin.new_key(expiresAt=in_days(75))
    clock.shift(50 * DAY)
    for key in (lasting, ending):
        await rotate(admin, key, gracePeriodSeconds=20 * DAY)
    assert (await admin.call("apiKeys.previewPolicies", maxSecretAgeDays=80))["gracesCutShort"] == 0
    found = await admin.call("apiKeys.previewPolicies", maxSecretAgeDays=60)
    assert found["gracesCutShort"] == 2
    assert {each["key"]["id"]: (each["endsAt"], each["graceEndsAt"]) for each in found["items"]} == {
        lasting.id: (in_days(60), in_days(10)),
        ending.id: (in_days(25), in_days(10)),
        admin.id: (in_days(10), None),
    }
    await admin.call("organization.update", maxSecretAgeDays=60)
    assert (await get_key(admin, ending))["previousExpiresAt"] == in_days(10)
