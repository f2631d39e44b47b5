"""What an organization's unmetered calls store is bounded, and ending access is not."""

import secrets

import pytest

from server.rpc.idempotency.records import IDEMPOTENCY_RECORDS
from tests.support.imports import left_over, rows, stored
from tests.support.people import BEHIND_PROXY, join

EXPIRED = {"expiresAt": "2020-01-01T00:00:00Z"}
URL = "https://example.com/hook"


@pytest.fixture
async def server(serve):
    return await serve(max_audit_bytes_per_day=20_000, **BEHIND_PROXY)


async def use_up(admin):
    await admin.call("apiKeys.import", keys=rows(3, metadata={"text": "x" * 8000}, **EXPIRED)[1])


@pytest.mark.parametrize("count", [30, 300], ids=["at once", "staged"])
async def test_imports_of_expired_keys_are_refused_until_the_next_day(server, admin, stranger, clock, count):
    await admin.call("apiKeys.import", keys=rows(count, **EXPIRED)[1])
    error = await admin.refused("apiKeys.import", keys=rows(count, **EXPIRED)[1])
    assert (error.reason, error.data["httpStatus"]) == ("QUOTA_EXCEEDED", 429)
    assert "20,000 bytes for today" in error.message
    assert await stored(server.runtime.database, admin) == (count, count)
    assert await left_over(server.runtime.database, admin) == 0
    await stranger.new_key()

    clock.shift(error.data["retryAfterSeconds"])
    await admin.call("apiKeys.import", keys=rows(count, **EXPIRED)[1])


async def test_endless_updates_use_it_up_for_every_process(serve, admin):
    outcomes = [
        await admin.outcome("apiKeys.update", id=admin.id, metadata={"text": letter * 4000})
        for letter in "abcd"
    ]
    assert outcomes == ["OK", "OK", "OK", "QUOTA_EXCEEDED"]
    elsewhere = admin.but(url=(await serve(max_audit_bytes_per_day=20_000)).url)
    assert [
        await elsewhere.outcome("apiKeys.create", name="more"),
        await elsewhere.outcome("apiKeys.rotate", id=admin.id),
        await elsewhere.outcome("members.create", name="more"),
        await elsewhere.outcome("webhooks.create", url=URL),
        await elsewhere.outcome("organization.update", name="other"),
    ] == ["QUOTA_EXCEEDED"] * 5


async def test_ending_access_metered_calls_and_the_operator_go_on(admin, operator):
    keys = [await admin.new_key() for _ in range(6)]
    member = await admin.new_member()
    hook = (await admin.call("webhooks.create", url=URL, events=["credits.low"]))["id"]
    await admin.call("apiKeys.rotate", id=keys[5].id, gracePeriodSeconds=3600)
    await use_up(admin)

    assert await admin.outcome("apiKeys.update", id=keys[0].id, enabled=False, name="x") == "QUOTA_EXCEEDED"
    await admin.call("apiKeys.update", id=keys[0].id, enabled=False)
    await admin.call("apiKeys.disableMany", ids=[keys[1].id])
    await admin.call("apiKeys.revoke", id=keys[2].id)
    await admin.call("apiKeys.revokeMany", ids=[keys[3].id])
    await admin.call("apiKeys.reportLeak", key=keys[4].key)
    await admin.call("apiKeys.finishRotation", id=keys[5].id)
    assert [await key.outcome() for key in keys] == [
        *["AUTH_KEY_DISABLED"] * 2,
        *["AUTH_KEY_REVOKED"] * 3,
        "AUTH_INVALID_KEY",
    ]
    await admin.call("members.update", id=member, active=False)
    await admin.call("members.remove", id=member)
    await admin.call("webhooks.update", id=hook, enabled=False)
    await admin.call("webhooks.delete", id=hook)
    await admin.new_persona()
    await operator.acting_in(admin).new_key()


async def test_an_admin_still_signs_in_to_revoke_but_cannot_switch_without_end(admin):
    person, key = await join(admin, "admin"), await admin.new_key()
    await use_up(admin)
    person = await person.signed_in_again()
    assert await person.outcome("apiKeys.create", name="more") == "QUOTA_EXCEEDED"
    await person.call("apiKeys.revoke", id=key.id)
    switches = [
        await person.outcome("session.switchOrganization", organizationId=admin.org) for _ in range(61)
    ]
    assert switches == [*["OK"] * 60, "RATE_LIMIT_EXCEEDED"]


async def test_records_of_calls_that_change_nothing_are_bounded_too(server, admin):
    for _ in range(60):
        once = {"Idempotency-Key": secrets.token_hex(8)}
        await admin.call("apiKeys.update", id=admin.id, enabled=True, headers=once)
    records = server.runtime.database[IDEMPOTENCY_RECORDS]
    assert 0 < await records.count_documents({"organization_id": admin.org}) < 50

    once = {"Idempotency-Key": "a change"}
    made = await admin.call("apiKeys.create", name="once", headers=once)
    assert await admin.call("apiKeys.create", name="once", headers=once) == made


@pytest.mark.slow("fault")
async def test_the_default_fits_the_largest_import_and_its_repeats(serve):
    server = await serve()
    admin = await server.new_organization()
    await admin.call("organization.update", maxKeys=100_000)
    for _ in range(3):
        await admin.call("apiKeys.import", keys=rows(10_000)[1])
    assert await stored(server.runtime.database, admin) == (30_000, 30_000)


async def test_a_verification_that_charged_a_key_is_replayed_past_the_allowance(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 1000)
    for name in [*range(60), 59]:
        await admin.call("apiKeys.verify", key=admin.key, headers={"Idempotency-Key": f"check {name}"})
    assert await operator.balance(admin) == 1000 - 60
