import asyncio
import hashlib

from server.auth import key_format
from tests.support.key_times import DAY, get_key, in_days, rotate


async def test_rotation_keeps_the_key_and_both_secrets_share_one_allowance(admin):
    old = await admin.new_key(rateLimitMax=3, metadata={"plan": "pro"})
    await old.call("auth.whoami")
    new = await rotate(admin, old)
    assert new.key != old.key
    assert [new.record[name] for name in ("id", "metadata", "totalRequests")] == [old.id, {"plan": "pro"}, 1]
    assert [await key.outcome() for key in (old, new, old, new)] == ["OK", "OK", *["RATE_LIMIT_EXCEEDED"] * 2]


async def test_the_old_secret_works_through_its_grace_on_a_process_that_never_saw_it(serve, mongo_url, clock):
    admin = await (await serve(mongo_url=mongo_url)).new_organization()
    old = await admin.new_key()
    new = await rotate(admin, old, gracePeriodSeconds=60)
    elsewhere = (await serve(mongo_url=mongo_url)).url
    clock.shift(59)
    assert await old.but(url=elsewhere).outcome() == "OK"
    clock.shift(1)
    assert await old.but(url=elsewhere).outcome() == "AUTH_KEY_EXPIRED"
    assert await new.but(url=elsewhere).outcome() == "OK"
    assert (await admin.call("apiKeys.get", id=old.id))["previousExpiresAt"] is None


async def test_grace_runs_from_zero_to_thirty_days(admin):
    old = await admin.new_key()
    for seconds in (-1, 30 * 86_400 + 1):
        assert await admin.outcome("apiKeys.rotate", id=old.id, gracePeriodSeconds=seconds) == "INVALID_INPUT"
    await old.call("auth.whoami")
    new = await rotate(admin, old, gracePeriodSeconds=0)
    assert [await old.outcome(), await new.outcome()] == ["AUTH_INVALID_KEY", "OK"]


async def test_previous_last_used_at_tells_whether_the_old_secret_is_in_use(admin):
    async def old_use():
        return (await admin.call("apiKeys.get", id=old.id))["previousLastUsedAt"]

    old = await admin.new_key()
    await old.call("auth.whoami")
    new = await rotate(admin, old)
    await new.call("auth.whoami")
    assert await old_use() is None
    await old.call("auth.whoami")
    assert await old_use() is not None
    await rotate(admin, old)
    assert await old_use() is None


async def test_the_refused_calls_of_an_old_secret_show_in_its_grace_and_after(admin):
    async def seen():
        failures = await admin.call("apiKeys.failures", id=old.id)
        key = await get_key(admin, old)
        reasons = sorted(each["reason"] for each in failures)
        return bool(key["previousLastUsedAt"]), bool(key["endedSecretSentAt"]), reasons

    old = await admin.new_key(rateLimitMax=1)
    token = old.but(key=(await old.call("auth.createToken"))["token"])
    new = await rotate(admin, old)
    body = old.record["start"] + "x" * 40
    forged = old.but(key=body + key_format.checksum(body))
    assert await forged.outcome() == "AUTH_INVALID_KEY"
    assert await seen() == (False, False, ["AUTH_INVALID_KEY"])
    assert await old.outcome() == "RATE_LIMIT_EXCEEDED"
    assert await seen() == (True, False, ["AUTH_INVALID_KEY", "RATE_LIMIT_EXCEEDED"])

    error = await admin.refused("apiKeys.finishRotation", id=old.id, ifStart=old.record["start"])
    assert error.paths == [["ifStart"]]
    await admin.call("apiKeys.finishRotation", id=old.id, ifStart=new.record["start"])
    await admin.call("apiKeys.finishRotation", id=old.id, gracePeriodSeconds=60)
    await admin.call("apiKeys.resetLimits", id=old.id)
    assert [await forged.outcome(), await token.outcome()] == ["AUTH_INVALID_KEY"] * 2
    assert (await seen())[:2] == (False, False)
    # The second call finds the secret in the cache.
    assert [await old.outcome(), await old.outcome()] == ["AUTH_INVALID_KEY"] * 2
    assert (await seen())[1] and (await seen())[2].count("AUTH_KEY_EXPIRED") == 2

    await rotate(admin, old)
    await rotate(admin, old)
    assert await new.outcome() == "AUTH_INVALID_KEY"
    in_use, _, reasons = await seen()
    assert (in_use, reasons.count("AUTH_KEY_EXPIRED")) == (False, 3)


async def test_an_ended_secret_can_be_imported_and_is_then_the_new_keys_alone(admin):
    holder = await admin.new_key()
    row = {"name": "Back", "hash": hashlib.sha256(holder.key.encode()).hexdigest()}
    key_id = holder.id
    # First it is a secret of this server's, and then an imported one.
    for _ in range(2):
        await admin.call("apiKeys.rotate", id=key_id, gracePeriodSeconds=0)
        assert await holder.outcome() == "AUTH_INVALID_KEY"
        assert (await admin.call("apiKeys.get", id=key_id))["endedSecretSentAt"]
        (key_id,) = (await admin.call("apiKeys.import", keys=[row]))["ids"]
        assert await holder.outcome() == "OK"
    await admin.but(key=None).call("apiKeys.reportLeak", key=holder.key)
    keys = (await admin.call("apiKeys.search", includeRevoked=True))["items"]
    assert [each["id"] for each in keys if each["revokedAt"]] == [key_id]


async def test_finishing_ends_the_old_secret_and_revoking_ends_both(admin):
    first = await admin.new_key()
    second = await rotate(admin, first)
    await first.call("auth.whoami")
    assert (await admin.call("apiKeys.finishRotation", id=first.id))["previousExpiresAt"] is None
    assert [await first.outcome(), await second.outcome()] == ["AUTH_INVALID_KEY", "OK"]
    third = await rotate(admin, first)
    await admin.call("apiKeys.revoke", id=first.id)
    assert [await second.outcome(), await third.outcome()] == ["AUTH_KEY_REVOKED"] * 2
    assert await admin.outcome("apiKeys.rotate", id=first.id) == "KEY_REVOKED"


async def test_a_repeat_replaces_the_undelivered_secret_and_keeps_the_grace(admin):
    lost = await rotate(admin, admin, idempotencyKey="once")
    assert await lost.outcome() == "OK"
    lost_again = await rotate(admin, admin, idempotencyKey="once")
    delivered = await rotate(admin, admin, idempotencyKey="once")
    assert delivered.record["previousExpiresAt"] == lost.record["previousExpiresAt"]
    outcomes = [await key.outcome() for key in (admin, lost, lost_again, delivered)]
    assert outcomes == ["OK", "AUTH_INVALID_KEY", "AUTH_INVALID_KEY", "OK"]


async def test_a_key_that_rotates_itself_never_loses_the_secret_it_signed_with(admin):
    new = await rotate(admin, admin, idempotencyKey="reused")
    await rotate(new, admin, idempotencyKey="reused")
    assert await new.outcome() == "OK"
    error = await new.refused("apiKeys.rotate", id=admin.id, idempotencyKey="x", gracePeriodSeconds=0)
    assert error.paths == [["gracePeriodSeconds"]]


async def test_concurrent_rotations_happen_in_the_order_of_the_audit_log(serve, mongo_url):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    key = await admin.new_key()
    rotated = await asyncio.gather(
        *(rotate(caller, key) for caller in [admin, admin.but(url=second.url)] * 4)
    )
    events = (await admin.call("audit.list", action="key.rotated"))["items"]
    working = {each.record["start"] for each in rotated if await each.outcome() == "OK"}
    assert len(events) == 8
    assert working == {event["changes"]["start"]["after"] for event in events[:2]}


async def test_a_repeat_may_shorten_the_grace(admin):
    key = await admin.new_key()
    await rotate(admin, key, idempotencyKey="once")
    delivered = await rotate(admin, key, idempotencyKey="once", gracePeriodSeconds=0)
    assert [await key.outcome(), await delivered.outcome()] == ["AUTH_INVALID_KEY", "OK"]


async def test_the_grace_is_cut_to_the_expiry_and_stays_as_promised(admin, clock):
    expiry = in_days(0.25)
    old = await admin.new_key(expiresAt=expiry)
    new = await rotate(admin, old, gracePeriodSeconds=7 * DAY)
    assert new.record["previousExpiresAt"] == (await get_key(admin, old))["previousExpiresAt"] == expiry
    sooner = await admin.call("apiKeys.update", id=old.id, expiresAt=in_days(0.125))
    assert sooner["previousExpiresAt"] == in_days(0.125)
    await admin.call("apiKeys.update", id=old.id, expiresAt=None)
    clock.shift(DAY / 4)
    assert [await old.outcome(), await new.outcome()] == ["AUTH_KEY_EXPIRED", "OK"]


async def test_a_new_expiry_makes_room_for_the_grace(admin, clock):
    old = await admin.new_key(expiresAt=in_days(0.25))
    new = await rotate(admin, old, gracePeriodSeconds=7 * DAY, expiresAt=in_days(90))
    assert [new.record["expiresAt"], new.record["previousExpiresAt"]] == [in_days(90), in_days(7)]
    assert (await rotate(admin, old, expiresAt=None)).record["expiresAt"] is None
    assert (await admin.refused("apiKeys.rotate", id=old.id, expiresAt=in_days(0))).paths == [["expiresAt"]]


async def test_rotating_an_expired_key_says_so_and_never_brings_its_old_secret_back(admin, clock):
    expiry = in_days(1)
    first, second = await admin.new_key(expiresAt=expiry), await admin.new_key(expiresAt=expiry)
    clock.shift(2 * DAY)
    dead, alive = await rotate(admin, first), await rotate(admin, second, expiresAt=in_days(30))
    assert [dead.record["state"], alive.record["state"]] == ["expired", "active"]
    assert dead.record["previousExpiresAt"] == alive.record["previousExpiresAt"] == expiry
    await admin.call("apiKeys.update", id=first.id, expiresAt=None)
    outcomes = [await key.outcome() for key in (first, second, dead, alive)]
    assert outcomes == ["AUTH_INVALID_KEY", "AUTH_INVALID_KEY", "OK", "OK"]


async def test_a_new_expiry_obeys_the_privilege_check_and_the_caps(admin, clock):
    owner = await admin.new_member()
    await admin.call("organization.update", maxKeysPerOwner=1)
    key = await admin.new_key(ownerId=owner, scopes=["keys:write"], expiresAt=in_days(1))
    for later in (None, in_days(2)):
        assert await key.outcome("apiKeys.rotate", id=key.id, expiresAt=later) == "CEILING_EXCEEDED"
    clock.shift(DAY)
    await admin.new_key(ownerId=owner)
    assert await admin.outcome("apiKeys.rotate", id=key.id, expiresAt=None) == "KEY_LIMIT_REACHED"


async def test_a_conditional_rotation_ends_no_secret_that_its_caller_does_not_know_of(admin):
    old = await admin.new_key()
    new = await rotate(admin, old, idempotencyKey="mine", ifStart=old.record["start"])
    late = await admin.refused(
        "apiKeys.rotate", id=old.id, idempotencyKey="mine", ifStart=old.record["start"]
    )
    foreign = await admin.refused("apiKeys.rotate", id=old.id, idempotencyKey="other", repeatOnly=True)
    assert (late.paths, foreign.paths) == ([["ifStart"]], [["repeatOnly"]])
    assert await old.outcome() == await new.outcome() == "OK"
    again = await rotate(admin, old, idempotencyKey="mine", repeatOnly=True)
    assert await old.outcome() == await again.outcome() == "OK"


async def test_a_grace_can_be_shortened_but_not_lengthened(admin, clock):
    old = await admin.new_key()
    await rotate(admin, old, gracePeriodSeconds=7 * DAY)
    for days in (2, 5):
        key = await admin.call("apiKeys.finishRotation", id=old.id, gracePeriodSeconds=days * DAY)
        assert key["previousExpiresAt"] == in_days(2)
    assert await old.outcome() == "OK"
    clock.shift(2 * DAY)
    assert await old.outcome() == "AUTH_KEY_EXPIRED"
