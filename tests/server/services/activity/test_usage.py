from datetime import UTC, datetime

import pytest

from server.app import prepare_database
from server.settings import Settings, SetupError
from server.usage.store import UsageStore
from server.usage.tally import Tally


async def test_calls_are_counted_by_key_procedure_outcome_and_time(admin, clock):
    clock.move_to(datetime(2099, 3, 1, 10, 30, tzinfo=UTC))
    key = await admin.new_key(rateLimitMax=3)
    for method in ("auth.whoami", "auth.whoami", "persona.get", "auth.whoami", "members.list", "no.such"):
        await key.outcome(method)
    clock.shift(3600)
    await key.call("auth.whoami")

    hourly = await admin.call("usage.get", keyId=key.id)
    assert [
        (row["start"][11:16], row["procedure"], row["outcome"], row["count"]) for row in hourly["items"]
    ] == [
        ("10:00", "(unknown)", "METHOD_NOT_FOUND", 1),
        ("10:00", "auth.whoami", "OK", 2),
        ("10:00", "auth.whoami", "RATE_LIMIT_EXCEEDED", 1),
        ("10:00", "members.list", "SCOPE_MISSING", 1),
        ("10:00", "persona.get", "INVALID_INPUT", 1),
        ("11:00", "auth.whoami", "OK", 1),
    ]
    assert (hourly["total"], hourly["refused"]) == (7, 3)
    daily = await admin.call("usage.get", keyId=key.id, interval="day", groupBy=[], procedure="auth.whoami")
    assert [(row["start"], row["count"], row["refused"]) for row in daily["items"]] == [
        ("2099-03-01T00:00:00.000Z", 4, 1)
    ]


async def test_a_partner_sees_the_usage_of_its_owners_keys_only(admin):
    partner = await admin.new_key(
        role="partner", scopes=["usage:read"], ownerId=await admin.new_member(role="partner")
    )
    await partner.call("auth.whoami")
    assert {row["keyId"] for row in (await partner.call("usage.get"))["items"]} == {partner.id}
    assert await partner.outcome("usage.get", keyId=admin.id) == "NOT_FOUND"


async def test_reports_are_served_from_indexes(serve, empty_mongo_url):
    server = await serve(mongo_url=empty_mongo_url)
    admin, busy = await server.new_organization(), await server.new_organization()
    await busy.call("apiKeys.import", keys=[{"name": "k", "hash": f"{row:02x}" * 32} for row in range(100)])
    await admin.call("auth.whoami")
    database = server.runtime.database
    await database.handle.command("profile", 2)
    for params in ({}, {"action": "key.created"}, {"targetId": admin.id}, {"actorId": admin.id}):
        await admin.call("audit.list", **params)
    for params in ({}, {"keyId": admin.id}):
        await admin.call("usage.get", **params)
    reads = {"$or": [{"command.find": "audit"}, {"command.aggregate": "usage"}]}
    profile = await database["system.profile"].find(reads).to_list(None)
    assert len(profile) == 6
    assert all(read["planSummary"].startswith("IXSCAN { ") and read["docsExamined"] < 10 for read in profile)


async def test_retention_follows_the_settings(serve, empty_mongo_url):
    database = (await serve(mongo_url=empty_mongo_url)).runtime.database

    async def days(collection):
        return (await database[collection].index_information())["retention"]["expireAfterSeconds"] / 86_400

    assert (await days("audit"), await days("usage")) == (365, 90)
    await prepare_database(database, Settings(audit_retention_days=30, usage_retention_days=7))
    assert (await days("audit"), await days("usage")) == (30, 7)


async def test_a_batch_that_is_sent_again_counts_once(server, admin):
    key = await admin.new_key()
    hour = int(datetime.now(UTC).timestamp()) // 3600 * 3600
    calls = {(hour, "auth.whoami", "OK", False): 4, (hour, "auth.whoami", "IP_NOT_ALLOWED", True): 2}
    for _ in range(2):
        await UsageStore(server.runtime.database).add(
            "batch", [Tally(key.id, "k", admin.org, "live", calls, hour)]
        )
    assert (await admin.call("apiKeys.get", id=key.id))["totalRequests"] == 4
    assert (await admin.call("usage.get", keyId=key.id))["total"] == 6
    assert (await admin.call("audit.list", action="key.refused"))["items"][0]["count"] == 2


async def test_counts_that_a_stop_has_no_time_for_are_kept_for_the_next_start(serve, monkeypatch):
    monkeypatch.setattr("server.usage.recorder._KEYS_A_SECOND", 0)
    monkeypatch.setattr("server.usage.recorder._SHUTDOWN_SECONDS", 0)
    first = await serve()
    admin = await first.new_organization()
    for _ in range(3):
        await admin.call("auth.whoami")
    await first.stop()
    assert (await admin.but(url=(await serve()).url).call("usage.get"))["total"] == 3


async def test_a_start_whose_lifespan_fails_keeps_the_counts_of_the_last_stop(
    serve, empty_mongo_url, monkeypatch, tmp_path
):
    monkeypatch.setattr("server.usage.recorder._KEYS_A_SECOND", 0)
    monkeypatch.setattr("server.usage.recorder._SHUTDOWN_SECONDS", 0)
    first = await serve(mongo_url=empty_mongo_url)
    admin = await first.new_organization()
    await admin.call("auth.whoami")
    await first.stop()

    (tmp_path / "app.py").write_text("from tenantrpc import App\napp = App(lifespan=lambda: 1 / 0)")
    with pytest.raises(SetupError, match="lifespan"):
        await serve(mongo_url=empty_mongo_url, procedures=str(tmp_path / "app.py"))
    later = await serve(mongo_url=empty_mongo_url)
    assert (await admin.but(url=later.url).call("usage.get"))["total"] == 1
