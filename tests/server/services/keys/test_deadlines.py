"""The queries that find keys by their ends agree with what is worked out for each key."""

import random
from datetime import UTC, datetime, timedelta

import time_machine
from hypothesis import given
from hypothesis import strategies as st

from server.auth.key_ends import NOTICE, policy_end
from server.auth.key_policies import steps_after
from server.auth.records import KEYS, ORGANIZATIONS, KeyRecord, OrganizationRecord
from server.services.keys.deadlines import deadlines_between, deadlines_of
from server.store.ids import new_id, now
from tests.support.key_times import DAY, in_days

START = datetime(2030, 1, 1, tzinfo=UTC)


@given(
    st.lists(st.tuples(st.integers(0, 10), st.none() | st.integers(1, 40)), max_size=8), st.integers(0, 60)
)
def test_a_change_ends_nothing_in_under_seven_days_and_tightening_delays_nothing(changes, age):
    organization, moment = OrganizationRecord(id="org", name="org"), START
    began_at = START - timedelta(days=age)
    for wait, days in changes:
        moment += timedelta(days=wait)
        before, was = policy_end(organization.lifetime_steps, began_at), organization.max_key_lifetime_days
        with time_machine.travel(moment, tick=False):
            steps = steps_after(organization, {"max_key_lifetime_days": days})
        organization.max_key_lifetime_days = days
        organization.lifetime_steps = steps.get("lifetime_steps", organization.lifetime_steps)
        after = policy_end(organization.lifetime_steps, began_at)
        assert (after is None) == (days is None)
        if days:
            assert min(before or moment + NOTICE, moment + NOTICE) <= after
            assert after <= max(began_at + timedelta(days=days), moment + NOTICE)
            if was and days < was:
                assert after <= max(before, moment)


async def between(server, organizations, after, until):
    found = deadlines_between(server.runtime.database, after, until)
    return sorted(
        [(each.key.id, each.cause, each.at) async for each in found if each.organization.id in organizations]
    )


async def test_the_finder_tells_an_expiry_from_a_due_rotation(clock, server, admin, stranger):
    own, revoked = (
        await stranger.new_key(expiresAt=in_days(10)),
        await stranger.new_key(expiresAt=in_days(10)),
    )
    await stranger.call("apiKeys.revoke", id=revoked.id)
    await admin.call("organization.update", maxSecretAgeDays=10, maxKeyLifetimeDays=20)
    day, both = timedelta(days=1), {admin.org, stranger.org}
    tenth, twentieth = now() + 10 * day, now() + 20 * day
    assert await between(server, both, now(), tenth) == sorted(
        [(own.id, "expiry", tenth), (admin.id, "rotation", tenth)]
    )
    assert await between(server, both, tenth, twentieth) == [(admin.id, "expiry", twentieth)]


async def test_queries_agree_with_each_keys_own_dates_through_any_history(server, admin, operator, clock):
    chance, database, boss = random.Random(14), server.runtime.database, operator.acting_in(admin)

    def some_day(first, last):
        return now() + timedelta(days=chance.randint(first, last))

    seen, ended = set(), set()
    for _ in range(12):
        drafts = []
        for _ in range(8):
            settings = {"name": "k", "role": "member", "environment": "live", "scopes": []}
            key = KeyRecord(id=new_id("key"), organization_id=admin.org, lookup=new_id("l"), **settings)
            key.created_at, key.expires_at = some_day(-20, 0), chance.choice([None, None, some_day(-2, 30)])
            if chance.random() < 0.5:
                key.rotated_at, key.previous_expires_at = some_day(-3, 0), some_day(-1, 20)
                key.previous_issued_at = chance.choice([None, some_day(-10, -3)])
            drafts.append(key.to_document())
        await database[KEYS].insert_many(drafts)
        policies = {
            name: chance.choice([None, 2, 9, 15, 25]) for name in ("maxKeyLifetimeDays", "maxSecretAgeDays")
        }
        await boss.call("organization.update", **policies)
        clock.shift(chance.randint(0, 8) * DAY)

        listed = await boss.call("apiKeys.list")
        for state in ("expired", "rotating"):
            expected = [key["id"] for key in listed if key["state"] == state]
            assert [key["id"] for key in await boss.call("apiKeys.list", state=state)] == expected
        by_end = sorted(listed, key=lambda key: min(key["expiresAt"] or "never", key["rotateBy"] or "never"))
        page = await boss.call("apiKeys.search", sort="expiresAt", limit=200)
        assert [key["id"] for key in page["items"]] == [key["id"] for key in by_end]
        expired = {key["id"] for key in listed if key["state"] == "expired"}
        assert ended <= expired
        ended = expired

        organization = OrganizationRecord.from_document(await database[ORGANIZATIONS].find_one(admin.org))
        keys = [
            KeyRecord.from_document(each)
            async for each in database[KEYS].find({"organization_id": admin.org})
        ]
        deadlines = [
            (key.id, each.cause, each.at) for key in keys for each in deadlines_of(key, organization)
        ]
        for _ in range(4):
            after = some_day(0, 8)
            until = after + timedelta(days=chance.choice([1, 7]))
            expected = sorted(each for each in deadlines if after < each[2] <= until)
            assert await between(server, {admin.org}, after, until) == expected
            seen |= {cause for _, cause, _ in expected}
    assert seen == {"expiry", "rotation"}
