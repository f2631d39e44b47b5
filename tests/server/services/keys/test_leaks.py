"""`apiKeys.reportLeak`."""

import asyncio
import re
import time
from functools import partial
from ipaddress import ip_address
from string import ascii_letters, digits

import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.auth import key_format
from server.auth.hashing import sha256_hex
from server.services.keys import leaks
from tests.support.api import rpc, set_suspended
from tests.support.key_times import DAY, get_key, in_days, rotate
from tests.support.processes import ROOT


@pytest.fixture
def serve(serve):
    return partial(serve, trusted_proxies="127.0.0.1")


def finder_of(client):
    """The headers of someone with no key, at an address that no other test's reports count against."""
    address = f"2001:db8:{client.org[-8:-4]}:{client.org[-4:]}::1"
    return {"X-API-Key": None, "X-Organization-ID": None, "X-Forwarded-For": address}


async def report(client, *texts):
    calls = [rpc("apiKeys.reportLeak", {"key": text}, id) for id, text in enumerate(texts)]
    response = await client.post(calls, headers=finder_of(client))
    assert [reply.get("result", reply) for reply in await response.json()] == [{}] * len(texts)


async def leak_events(admin):
    return (await admin.call("audit.list", action="key.leaked"))["items"]


async def test_a_reported_key_ends_on_every_server_with_one_event(serve, mongo_url):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    key = await admin.new_key(allowedIps=["127.0.0.1"])
    await admin.call("organization.update", keysMayManageKeys=False)
    elsewhere = key.but(url=second.url)
    assert await key.outcome() == await elsewhere.outcome() == "OK"
    await asyncio.gather(report(key, f" {key.key}\n", key.key), report(elsewhere, key.key))
    assert await key.outcome() == await elsewhere.outcome() == "AUTH_KEY_REVOKED"
    (event,), address = await leak_events(admin), str(ip_address(finder_of(key)["X-Forwarded-For"]))
    assert (event["targetId"], event["actor"]["type"], event["ip"]) == (key.id, "reporter", address)
    assert [event["changes"][name]["after"] for name in ("secret", "start")] == [
        "current",
        key.record["start"],
    ]
    assert key.key[-46:-6] not in str(await admin.call("audit.list"))


async def test_any_other_text_gets_the_same_answer_no_sooner_and_changes_nothing(admin):
    body = admin.key[:-46] + "x" * 40
    forged, unknown = body + key_format.checksum(body), key_format.generate("trk", "admin", "live").whole
    texts = ["", " ", "é\n\x1b", "x" * 100_000, admin.key[:-46], admin.key[:-1], forged, unknown, admin.id]
    started = time.monotonic()
    await report(admin, *texts)
    assert time.monotonic() - started >= leaks._REPLY_SECONDS
    assert [await admin.outcome(), await leak_events(admin)] == ["OK", []]


async def test_an_old_secret_ends_alone_and_a_new_one_takes_the_key(admin, clock):
    olds = [await admin.new_key() for _ in range(3)]
    news = [
        await rotate(admin, old, gracePeriodSeconds=grace)
        for old, grace in zip(olds, (DAY, DAY, 1), strict=True)
    ]
    clock.shift(1)
    await report(admin, olds[0].key, news[1].key, olds[2].key)
    assert [await key.outcome() for key in (olds[0], news[0], news[2])] == ["AUTH_INVALID_KEY", "OK", "OK"]
    assert await olds[1].outcome() == await news[1].outcome() == "AUTH_KEY_REVOKED"
    said = {event["targetId"]: event["changes"]["secret"]["after"] for event in await leak_events(admin)}
    assert said == {olds[0].id: "previous", olds[1].id: "current"}


async def test_a_secret_that_could_work_again_is_ended_too(server, admin, stranger, operator, clock):
    owner = await admin.new_member()
    keys = [await admin.new_key(**each) for each in ({}, {"expiresAt": in_days(1)}, {"ownerId": owner})]
    await admin.call("apiKeys.update", id=keys[0].id, enabled=False)
    await admin.call("members.update", id=owner, active=False)
    await set_suspended(server.runtime.database, stranger.org, True)
    deleted = await server.new_organization()
    await operator.call("orgs.delete", id=deleted.org)
    clock.shift(DAY)
    await report(admin, *(key.key for key in (deleted, *keys, stranger, operator)))
    assert [(await get_key(admin, key))["state"] for key in keys] == ["revoked"] * 3
    assert await stranger.outcome() == await operator.outcome("orgs.list") == "AUTH_KEY_REVOKED"
    watcher = await server.new_operator()
    assert (await watcher.call("audit.list", action="key.leaked", targetId=operator.id))["items"]


async def test_an_imported_key_ends_wherever_it_was_imported(monkeypatch, admin, stranger):
    monkeypatch.setattr(leaks, "_ORGANIZATIONS_A_QUERY", 1)
    leaked, kept = f"sk_{admin.org}", key_format.generate("old", "member", "live").whole
    for each in (admin, stranger):
        await each.call(
            "apiKeys.import", keys=[{"name": "k", "hash": sha256_hex(text)} for text in (leaked, kept)]
        )
    # Its first use replaces the stored hash.
    assert await admin.but(key=leaked).outcome() == "OK"
    await report(admin, leaked, sha256_hex(kept))
    for each in (admin, stranger):
        assert [await each.but(key=text).outcome() for text in (leaked, kept)] == ["AUTH_KEY_REVOKED", "OK"]
    await report(admin, f"17|{kept}")
    assert await admin.but(key=kept).outcome() == "AUTH_KEY_REVOKED"


async def test_reports_are_throttled_by_address(admin, stranger, clock):
    await asyncio.gather(*(report(admin, *["junk"] * 20) for _ in range(3)))
    error = await admin.refused("apiKeys.reportLeak", key=admin.key, headers=finder_of(admin))
    assert (error.status, "Retry-After" in error.headers, await admin.outcome()) == (429, True, "OK")
    await report(stranger, admin.key)
    assert await admin.outcome() == "AUTH_KEY_REVOKED"


async def test_an_app_without_api_keys_still_takes_reports(serve, tmp_path):
    (tmp_path / "bare.py").write_text(
        "from tenantrpc import App, Context, Router\n"
        "app, own = App(builtins=[]), Router('own')\n"
        "@own.query('one', scope=None)\n"
        "async def one(ctx: Context) -> int: return 1\n"
    )
    admin = await (await serve(procedures=str(tmp_path / "bare.py"))).new_organization()
    assert "apiKeys" not in str([each["name"] for each in (await admin.call("rpc.discover"))["methods"]])
    await report(admin, admin.key)
    assert await admin.outcome() == "AUTH_KEY_REVOKED"


@given(
    st.text([*ascii_letters, *digits], max_size=15).map("t{}".format),
    st.sampled_from(["admin", "partner", "member", "operator"]),
    st.sampled_from(["live", "test"]),
    st.sampled_from(["{}", 'key = "{}"', "Bearer {}\n", "?key={}&a=1", "API_KEY_{}_old"]),
)
def test_the_manuals_pattern_finds_every_key_and_no_start(prefix, role, environment, around):
    pattern = re.search(r"```regex\n(.+)\n```", (ROOT / "docs/guides/organization/leaks.md").read_text())[1]
    key = key_format.generate(prefix, role, environment)
    assert [found[0] for found in re.finditer(pattern, around.format(key.whole))] == [key.whole]
    assert not re.search(pattern, around.format(key.start))
