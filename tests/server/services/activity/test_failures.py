"""apiKeys.failures: a key's latest failed calls."""

import json
from datetime import timedelta

import pytest

from schemas.errors import ApiError
from server.auth import key_format
from server.store.ids import now
from server.usage.failures import FAILURES, Failure
from server.usage.store import UsageStore
from server.usage.tally import Tally
from tests.support import metered
from tests.support.api import rpc
from tests.support.people import BEHIND_PROXY, join
from tests.support.streams import subscribe
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__, **BEHIND_PROXY)


async def failures(viewer, key):
    return await viewer.call("apiKeys.failures", id=key.id)


async def request_ids(viewer, key):
    return [call["requestId"] for call in await failures(viewer, key)]


async def fail(key, method="work.premium", **params):
    """Makes a call that fails, and returns its request id."""
    return (await key.refused(method, **params)).headers["X-Request-ID"]


async def test_refusals_and_failures_are_listed_with_their_request_ids_and_true_reasons(admin):
    await admin.call("organization.update", revealAuthReasons=False)
    key = await admin.new_key(rateLimitMax=4, allowedIps=["127.0.0.1"])
    await key.call("work.one")
    sent = [
        await fail(key, "work.one", fail="NOT_FOUND"),
        await fail(key, "work.one", fail="crash"),
        await fail(key, "work.five", units="private input"),
        await fail(key),
        await fail(key, "private name"),
        await fail(key, "work.one", headers={"X-Forwarded-For": "203.0.113.7"}),
    ]
    await admin.call("apiKeys.revoke", id=key.id)
    sent.append(await fail(key, "work.one"))

    listed = (await failures(admin, key))[::-1]
    assert [call["requestId"] for call in listed] == sent
    assert [(call["procedure"], call["reason"], call["refused"], call["ip"]) for call in listed] == [
        ("work.one", "NOT_FOUND", False, "127.0.0.1"),
        ("work.one", "INTERNAL", False, "127.0.0.1"),
        ("work.five", "RATE_LIMIT_EXCEEDED", True, "127.0.0.1"),
        ("work.premium", "SCOPE_MISSING", True, "127.0.0.1"),
        ("(unknown)", "METHOD_NOT_FOUND", True, "127.0.0.1"),
        ("work.one", "IP_NOT_ALLOWED", True, "203.0.113.7"),
        ("work.one", "AUTH_KEY_REVOKED", True, "127.0.0.1"),
    ]


async def test_no_text_of_the_callers_is_kept(server, admin):
    key = await admin.new_key()
    await fail(key, "private.name")
    await fail(key, "work.one", units="private input", headers={"X-Request-ID": "private id"})
    await fail(key, headers={"X-Forwarded-For": "private address"})
    await admin.call("apiKeys.verify", key=key.key, scopes=["private:scope"], ip="fe80::1%private")
    assert [call["ip"] for call in await failures(admin, key)] == ["fe80::1", None, "127.0.0.1", "127.0.0.1"]
    stored = str(await server.runtime.database[FAILURES].find({"key_id": key.id}).to_list(None))
    assert "private" not in stored and key.key[-20:] not in stored


async def test_a_subscription_that_fails_is_listed_and_one_that_is_left_is_not(admin):
    key = await admin.new_key()
    left = await subscribe(key, "work.stream", {"seconds": 60})
    await left.next()
    left.drop()
    await (await subscribe(key, "work.stream", {"fail": "NOT_FOUND"})).finish()

    async def both_are_counted():
        usage = await admin.call("usage.summary", keyId=key.id)
        return usage["count"] == 2 and usage

    assert (await eventually(both_are_counted))["failed"] == 1
    assert [call["reason"] for call in await failures(admin, key)] == ["NOT_FOUND"]


async def test_a_call_that_the_limiter_cannot_judge_is_listed_and_not_counted(server, admin, monkeypatch):
    async def unavailable(*_):
        raise ApiError("STORE_UNAVAILABLE")

    key = await admin.new_key()
    with monkeypatch.context() as patch:
        patch.setattr(server.runtime.limiter, "spend", unavailable)
        sent = await fail(key, "work.one")
    assert await request_ids(admin, key) == [sent]
    assert (await admin.call("usage.summary", keyId=key.id))["count"] == 0
    assert (await admin.call("audit.list", action="key.refused"))["items"] == []


async def test_a_flood_of_one_reason_or_of_wrong_secrets_pushes_out_no_other(server, admin):
    key = await admin.new_key()
    real = await fail(key, "work.one", fail="crash")
    guess = key.key[:-46] + "0" * 40
    stranger = key.but(key=guess + key_format.checksum(guess))
    for _ in range(3):
        await key.post([rpc("work.premium", id=number) for number in range(50)])
        guesses = [await fail(stranger) for _ in range(7)]
        listed = await failures(admin, key)

    assert [call["reason"] for call in listed].count("SCOPE_MISSING") == 10
    assert [call["requestId"] for call in listed[:7]] == guesses[::-1]
    assert (len(listed), listed[-1]["requestId"]) == (21, real)
    stored = await server.runtime.database[FAILURES].find({"key_id": key.id}).to_list(None)
    assert sorted(len(row["calls"]) for row in stored) == [1, 10, 10]


def test_memory_holds_only_the_latest_of_each_reason():
    tally = Tally("key", "name", "org", "live")
    for number in range(100):
        tally.keep_failure("NOT_FOUND", False, Failure(number, "work.one", None, "req"))
    assert [failure.at for failure in tally.failures["NOT_FOUND", False]] == list(range(90, 100))


async def test_only_who_may_see_a_key_sees_its_failures(admin, stranger):
    member, colleague = await join(admin, "member"), await join(admin, "member")
    key = await admin.new_key(ownerId=member.id, scopes=["keys:read"])
    sent = [await fail(key)]
    for viewer in (admin, member, key):
        assert await request_ids(viewer, key) == sent

    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    for viewer in (stranger, colleague, tester, await admin.new_key(scopes=["keys:read"])):
        assert await viewer.outcome("apiKeys.failures", id=key.id) == "NOT_FOUND"
    await (await join(admin)).call("organization.update", keysMayManageKeys=False)
    assert await admin.outcome("apiKeys.failures", id=key.id) == "SESSION_REQUIRED"


async def test_the_latest_are_kept_whichever_server_writes_last_and_through_a_stop(serve, monkeypatch):
    monkeypatch.setattr("server.usage.recorder._KEYS_A_SECOND", 0)
    monkeypatch.setattr("server.usage.recorder._SHUTDOWN_SECONDS", 0)
    servers = [await serve(procedures=metered.__file__) for _ in range(3)]
    admin = await servers[0].new_organization()
    key = await admin.new_key()
    sent = [await fail(key.but(url=servers[number % 3].url)) for number in range(24)]
    assert await request_ids(admin, key) == sent[::3][::-1]
    for each in servers:
        await each.stop()
    assert await request_ids(admin.but(url=(await serve()).url), key) == sent[::-1][:10]


async def test_a_batch_that_is_sent_again_lists_its_calls_once(server, admin):
    tally = Tally(admin.id, "k", admin.org, "live")
    tally.keep_failure("NOT_FOUND", False, Failure(now().timestamp(), "work.one", None, "req_1"))
    for _ in range(2):
        await UsageStore(server.runtime.database).add("batch", [tally])
    assert await request_ids(admin, admin) == ["req_1"]


async def test_calls_past_the_retention_go_and_newer_ones_stay(serve, cleared_mongo_url):
    server = await serve(mongo_url=cleared_mongo_url, usage_retention_days=7)
    admin, database = await server.new_organization(), server.runtime.database
    tally = Tally(admin.id, "k", admin.org, "live")
    for reason, days in (("NOT_FOUND", 8), ("NOT_FOUND", 6), ("INTERNAL", 9)):
        at = (now() - timedelta(days=days)).timestamp()
        tally.keep_failure(reason, False, Failure(at, "work.one", None, f"req_{days}"))
    await UsageStore(database).add("batch", [tally])
    await server.runtime.jobs.wake("old-failures")

    async def is_purged():
        return (
            await request_ids(admin, admin) == ["req_6"] and await database[FAILURES].count_documents({}) == 1
        )

    await eventually(is_purged)


async def test_an_export_has_them(admin, operator):
    key = await admin.new_key()
    await fail(key)
    (listed,) = await failures(admin, key)
    export = await (await operator.request("GET", f"/operator/export/{admin.org}")).text()
    (row,) = [line["data"] for line in map(json.loads, export.splitlines()) if line["type"] == "failedCalls"]
    assert row == {
        "keyId": key.id,
        "reason": listed.pop("reason"),
        "refused": listed.pop("refused"),
        "calls": [listed],
    }
