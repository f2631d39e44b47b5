"""Notices: each goes out once for its cause, whatever the number of servers and restarts."""

from datetime import UTC, datetime, timedelta

import pytest

from schemas.base import format_time
from server.auth import lease
from server.events.endpoints import WEBHOOKS, WebhookRecord, change_log_name
from server.services.admin_transaction import command_transaction
from server.services.webhooks.call_notices import CallNotices
from server.services.webhooks.signing import new_secret
from server.store.ids import new_id
from tests.support.waiting import eventually
from tests.support.webhooks import LOOPBACK, settled

DAY = 86_400
DEADLINES = ("key.expiring", "key.expired", "key.rotationDue")


def in_days(days):
    return format_time(datetime.now(UTC) + timedelta(days=days))


@pytest.fixture
def news(server, receiver):
    """Gives what has arrived since it was last asked, once nothing is left to find or send."""
    seen = 0

    async def ask(*fields, at=server):
        nonlocal seen
        watcher: CallNotices = at.runtime.admission.meter._watcher

        async def is_done():
            return not (watcher._unsent.pending or watcher._unsent.unconfirmed)

        await eventually(is_done)
        await settled(at)
        fresh, seen = receiver.bodies[seen:], len(receiver.bodies)
        return sorted((body["type"], *(body["data"].get(field) for field in fields)) for body in fresh)

    return ask


async def pass_days(server, clock, days):
    """Moves the clock, and waits for the scan that follows."""
    clock.shift(days * DAY)

    async def is_scanned():
        scan = await server.runtime.database["meta"].find_one({"_id": "deadline_scan"})
        return scan and scan["until"] >= datetime.now(UTC) - timedelta(seconds=1)

    await eventually(is_scanned)


async def test_an_expiry_is_told_at_7_days_1_day_and_its_end(clock, server, serve, admin, receiver, news):
    await serve(**LOOPBACK)
    await receiver.subscribe(admin, *DEADLINES)
    key = await admin.new_key(expiresAt=in_days(10))
    await admin.call("apiKeys.revoke", id=(await admin.new_key(expiresAt=in_days(10))).id)
    await pass_days(server, clock, 2.9)
    assert await news() == []
    await pass_days(server, clock, 0.2)
    assert await news("withinDays") == [("key.expiring", 7)]
    assert receiver.bodies[0]["data"] == {
        "targetId": key.id,
        "targetName": "test key",
        "environment": "live",
        "start": key.record["start"],
        "ownerId": None,
        "expiresAt": key.record["expiresAt"],
        "withinDays": 7,
    }
    await admin.call("apiKeys.update", id=key.id, name="Renamed")
    await pass_days(server, clock, 1)
    assert await news() == []
    await pass_days(server, clock, 5)
    assert await news("withinDays") == [("key.expiring", 1)]
    await pass_days(server, clock, 1)
    assert await news("cause") == [("key.expired", "expiry")]
    await pass_days(server, clock, 1)
    assert await news() == []


async def test_a_new_date_and_a_new_endpoint_are_looked_at_once(
    clock, server, admin, operator, receiver, news
):
    key = await admin.new_key(expiresAt=in_days(3))
    await admin.new_key(expiresAt=in_days(0.1))
    clock.shift(0.2 * DAY)
    webhook = await receiver.subscribe(admin, *DEADLINES)
    await pass_days(server, clock, 0.01)
    assert await news("withinDays") == [("key.expiring", 7)]
    await admin.call("apiKeys.update", id=key.id, expiresAt=in_days(4))
    assert await news("withinDays") == [("key.expiring", 7)]
    await admin.call("apiKeys.update", id=key.id, expiresAt=in_days(0.5))
    assert await news("withinDays") == [("key.expiring", 1)]
    await admin.call("webhooks.update", id=webhook["id"], description="Looked at again")
    assert await news() == []
    await receiver.subscribe(operator, *DEADLINES)
    assert [each for each in await news("targetId") if key.id in each] == [("key.expiring", key.id)]


async def test_a_new_endpoint_is_warned_by_a_server_that_has_not_heard_of_it_yet(
    serve, receiver, monkeypatch
):
    # This draws out the moment between a change's commit and the server's next read of the change log.
    monkeypatch.setattr(lease, "LEASE_SECONDS", 3600)
    monkeypatch.setattr(lease, "_POLL_SECONDS", 3600)
    server = await serve(**LOOPBACK)
    admin = await server.new_organization()
    await admin.new_key(expiresAt=in_days(3))
    assert await server.runtime.outbox.endpoints.listening_to(admin.org) == []
    # Or the first scan, which looks back, would find the key too.
    await server.runtime.database["meta"].insert_one({"_id": "deadline_scan", "until": datetime.now(UTC)})
    endpoint = WebhookRecord(
        id=new_id("whk"), organization_id=admin.org, url=receiver.url, origin="", secret=new_secret()
    )

    async def add(change):
        await change.collection(WEBHOOKS).insert(endpoint.to_document())
        change.invalidated.append(change_log_name(admin.org))
        change.record("webhook.created", endpoint)

    await command_transaction(server.runtime.database, admin.org, add)
    await settled(server)
    assert receiver.types == ["key.expiring"]


async def test_a_longest_lifetime_gives_notice_of_the_expiry_that_it_sets(
    clock, server, admin, receiver, news
):
    await receiver.subscribe(admin, *DEADLINES)
    await admin.call("organization.update", maxKeyLifetimeDays=30)
    ends_at = (await admin.call("apiKeys.get", id=admin.id))["expiresAt"]
    await pass_days(server, clock, 22)
    assert await news() == []
    await pass_days(server, clock, 2)
    assert await news("withinDays", "expiresAt") == [("key.expiring", 7, ends_at)]
    await pass_days(server, clock, 7)
    assert await news("cause") == [("key.expired", "expiry")]


async def test_a_policy_gives_notice_of_a_due_rotation(clock, server, admin, receiver, news):
    await receiver.subscribe(admin, *DEADLINES)
    await pass_days(server, clock, 100)
    await admin.call("organization.update", maxSecretAgeDays=30)
    assert await news("withinDays", "rotateBy") == [("key.rotationDue", 7, in_days(7))]
    await pass_days(server, clock, 6.5)
    assert await news("withinDays") == [("key.rotationDue", 1)]
    await pass_days(server, clock, 1)
    assert await news("cause") == [("key.expired", "rotation")]


async def test_what_expired_while_no_server_ran_is_told_later(clock, server, serve, admin, receiver, news):
    await receiver.subscribe(admin, *DEADLINES)
    await admin.new_key(expiresAt=in_days(10))
    await pass_days(server, clock, 1)
    await server.stop()
    clock.shift(20 * DAY)
    later = await serve(**LOOPBACK)
    await pass_days(later, clock, 0)
    assert await news(at=later) == [("key.expired",)]


async def spend(client, calls):
    return [await client.outcome("persona.list") for _ in range(calls)][-1]


async def test_a_quota_is_told_at_80_and_100_percent_once_a_period(
    clock, server, serve, admin, receiver, news
):
    await receiver.subscribe(admin, "quota.*")
    key = await admin.new_key(quota={"max": 10, "period": "day"})
    await spend(key, 7)
    assert await news() == []
    await spend(key, 1)
    assert await news("limitedBy", "targetId", "remaining", "limit") == [
        ("quota.nearlyUsed", "key", key.id, 2, 10)
    ]
    await spend(key, 1)
    assert await news() == []
    await spend(key, 1)
    midnight = in_days(1)[:10] + "T00:00:00.000Z"
    assert await news("period", "resetAt") == [("quota.exhausted", "day", midnight)]

    await server.stop()
    later = await serve(**LOOPBACK)
    key = key.but(url=later.url)
    assert await spend(key, 2) == "QUOTA_EXCEEDED"
    assert await news(at=later) == []
    clock.shift(DAY)
    await spend(key, 10)
    assert await news(at=later) == [("quota.exhausted",), ("quota.nearlyUsed",)]


async def test_a_members_and_a_plans_quota_are_told_though_a_window_is_tighter(
    clock, operator, receiver, news
):
    tenant = await operator.tenant_on(quota={"max": 20, "period": "lifetime"})
    await receiver.subscribe(tenant, "quota.*")
    member = await tenant.new_member(limits={"quota": {"max": 10, "period": "month"}})
    key = await tenant.new_key(ownerId=member, rateLimitMax=8)
    await spend(key, 8)
    assert await news("limitedBy", "targetId") == [("quota.nearlyUsed", "owner", member)]
    await spend(await tenant.new_key(rateLimitMax=8), 8)
    assert await news("targetId", "period", "resetAt") == [("quota.nearlyUsed", tenant.org, "lifetime", None)]


async def test_two_servers_tell_of_one_quota_once(serve, mongo_url, admin, receiver, news):
    await receiver.subscribe(admin, "quota.*")
    key = await admin.new_key(quota={"max": 10, "period": "lifetime"})
    servers = [await serve(**LOOPBACK, mongo_url=mongo_url) for _ in range(2)]
    for each in servers * 7:
        await spend(key.but(url=each.url), 1)
    told = [notice for each in servers for notice in await news(at=each)]
    assert sorted(told) == [("quota.exhausted",), ("quota.nearlyUsed",)]


async def test_credits_are_told_again_after_each_grant(operator, receiver, news):
    tenant = await operator.tenant_on(prepaid=True)
    await receiver.subscribe(tenant, "credits.low", "credits.exhausted")
    for amount in (20, 5):
        await operator.grant(tenant, amount)
        await spend(tenant, amount * 4 // 5 - 1)
        assert await news() == []
        await spend(tenant, 1)
        assert await news("balance") == [("credits.low", amount // 5)]
        assert await spend(tenant, amount // 5 + 2) == "CREDITS_EXHAUSTED"
        assert await news("balance") == [("credits.exhausted", 0)]


async def test_a_cost_that_never_fits_is_not_an_exhausted_quota(admin, receiver, news):
    await receiver.subscribe(admin, "quota.*")
    key = await admin.new_key(quota={"max": 10, "period": "lifetime"})
    assert not (await admin.call("apiKeys.verify", key=key.key, cost=50))["valid"]
    assert await news() == []
    await admin.call("apiKeys.verify", key=key.key, cost=9)
    await admin.call("apiKeys.verify", key=key.key, cost=2)
    assert await news() == [("quota.exhausted",), ("quota.nearlyUsed",)]


async def test_refusals_are_told_once_for_each_key_reason_and_hour(clock, admin, receiver, news):
    await receiver.subscribe(admin, "key.refused")
    key = await admin.new_key()
    await admin.call("apiKeys.update", id=key.id, enabled=False)
    for _ in range(2):
        await spend(key, 3)
        assert await news("targetId", "reason") == [("key.refused", key.id, "AUTH_KEY_DISABLED")]
        await spend(key, 3)
        assert await news() == []
        clock.shift(3600)
