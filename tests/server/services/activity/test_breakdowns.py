"""usage.summary and usage.topKeys."""

import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from server.usage.rollups import roll_up
from server.usage.store import UsageStore
from server.usage.tally import Tally
from tests.support import metered
from tests.support.people import join

START = datetime(2099, 3, 1, tzinfo=UTC)
HOURS = 35 * 24 + 5
OUTCOMES = [
    ("OK", False),
    ("CLIENT_LEFT", False),
    ("INTERNAL", False),
    ("SCOPE_MISSING", False),
    ("SCOPE_MISSING", True),
    ("RATE_LIMIT_EXCEEDED", True),
]


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__)


def counts(row):
    return row["count"], row["refused"], row["failed"]


async def top(client, **params):
    return [row["keyId"] for row in (await client.call("usage.topKeys", **params))["items"]]


async def test_calls_that_failed_are_apart_from_those_that_succeeded_or_were_refused(admin):
    key = await admin.new_key(name="Old name")
    for fail in (None, None, "NOT_FOUND", "crash"):
        await key.outcome("work.one", fail=fail)
    await key.outcome("work.premium")
    await admin.call("apiKeys.update", id=key.id, name="Till")

    summary = await admin.call("usage.summary", keyId=key.id)
    assert counts(summary) == (5, 1, 2)
    assert [(row["procedure"], *counts(row)) for row in summary["procedures"]] == [
        ("work.one", 4, 0, 2),
        ("work.premium", 1, 1, 0),
    ]
    assert (await admin.call("usage.get", keyId=key.id))["failed"] == 2
    assert (await admin.call("usage.topKeys", by="errors"))["items"] == [
        {"keyId": key.id, "name": "Till", "environment": "live", "count": 5, "refused": 1, "failed": 2}
        | {"units": 3, "promptTokens": 0, "completionTokens": 0}
    ]


@pytest.mark.parametrize("rolled_up", [False, True])
async def test_every_breakdown_of_any_period_equals_a_count_by_hand(server, admin, clock, rolled_up):
    clock.move_to(START + timedelta(hours=HOURS))
    chance = random.Random(7)
    tallies = [Tally((await admin.new_key()).id, "k", admin.org, "live") for _ in range(6)]
    for _ in range(300):
        hour = int(START.timestamp()) + 3600 * chance.randrange(HOURS)
        call = hour, chance.choice(["a.one", "a.two", "b.one"]), *chance.choice(OUTCOMES)
        chance.choice(tallies).add(call, chance.randint(1, 50))
    await UsageStore(server.runtime.database).add("batch", tallies)
    if rolled_up:
        await roll_up(server.runtime.database, admin.org, 33)

    for _ in range(12):
        first, last = sorted(chance.sample(range(HOURS + 1), 2))
        interval, only = chance.choice(["hour", "day"]), chance.choice([None, "a.one"])
        since = START + timedelta(hours=first if interval == "hour" else first // 24 * 24)
        until = START + timedelta(hours=last)
        sums = Counter()
        for tally in tallies:
            for (hour, procedure, outcome, refused), count in tally.calls.items():
                at = datetime.fromtimestamp(hour, UTC)
                if since <= at < until and only in (None, procedure):
                    start = at.strftime(f"%Y-%m-%dT{'%H' if interval == 'hour' else '00'}:00:00.000Z")
                    kind = "refused" if refused else "ok" if outcome in ("OK", "CLIENT_LEFT") else "failed"
                    for label in (start, procedure, outcome, tally.key_id):
                        sums.update({(label, "count"): count, (label, kind): count})

        period = {"since": since.isoformat(), "until": until.isoformat(), "procedure": only}
        summary = await admin.call("usage.summary", interval=interval, **period)
        keys = await admin.call("usage.topKeys", **period)
        plain = await admin.call("usage.get", interval=interval, groupBy=[], **period)
        assert list(map(counts, plain["items"])) == list(map(counts, summary["buckets"]))
        found = {
            row[label]: counts(row)
            for rows, label in [
                (summary["buckets"], "start"),
                (summary["procedures"], "procedure"),
                (summary["outcomes"], "outcome"),
                (keys["items"], "keyId"),
            ]
            for row in rows
        }
        assert found == {
            label: tuple(sums[label, kind] for kind in ("count", "refused", "failed")) for label, _ in sums
        }
        for by, kinds in (("calls", ["count"]), ("errors", ["refused", "failed"])):
            scores = {each.key_id: sum(sums[each.key_id, kind] for kind in kinds) for each in tallies}
            ranked = sorted(filter(scores.get, scores), key=lambda key: (-scores[key], key))
            ranking = await admin.call("usage.topKeys", by=by, limit=3, **period)
            assert ([row["keyId"] for row in ranking["items"]], ranking["keyCount"]) == (
                ranked[:3],
                len(ranked),
            )


async def test_each_caller_sees_only_the_keys_and_names_that_it_may(admin, stranger):
    owner = await admin.new_member(role="partner")
    partner = await admin.new_key(role="partner", scopes=["usage:read"], ownerId=owner)
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    for each in (partner, tester, stranger):
        await each.call("work.one")

    for each in (partner, tester, stranger):
        assert await top(each) == [each.id]
        assert (await each.call("usage.summary", procedure="work.one"))["count"] == 1
    assert set(await top(admin)) == {admin.id, partner.id, tester.id}
    assert (await partner.call("usage.topKeys"))["items"][0]["name"] is None

    person = await join(admin)
    await person.call("organization.update", keysMayManageKeys=False)
    for viewer, name in ((admin, None), (person, "Admin key")):
        assert (await viewer.call("usage.topKeys", procedure="apiKeys.create"))["items"][0]["name"] == name


async def test_a_period_is_checked_and_may_be_empty(admin):
    for method in ("usage.summary", "usage.topKeys"):
        backwards = await admin.refused(method, since="2030-01-02T00:00:00Z", until="2030-01-01T00:00:00Z")
        assert backwards.paths == [["since"]]
    long_ago = {"until": "1970-01-01T00:00:00Z"}
    summary = await admin.call("usage.summary", **long_ago)
    assert (counts(summary), summary["buckets"], await top(admin, **long_ago)) == ((0, 0, 0), [], [])
