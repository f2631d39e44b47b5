import asyncio
import subprocess
import sys
import time

import pyotp

from tests.support.api import rpc
from tests.support.people import PASSWORD, join, new_email

WRONG = "AUTH_INVALID_CREDENTIALS"
NARROW = {
    "scopes": ["chat", "personas:read"],
    "expiresAt": "2098-01-01T00:00:00Z",
    "allowedIps": ["10.0.0.0/16"],
    "quota": {"max": 50, "period": "day"},
}


async def enrol(person):
    begun = await person.call("session.beginTotp")
    assert begun["qrCode"].startswith("data:image/svg+xml")
    app = pyotp.parse_uri(begun["uri"])
    assert (await person.refused("session.addTotp", code=app.at(time.time() + 300))).paths == [["code"]]
    assert (await person.call("session.addTotp", code=app.now()))["hasTotp"]
    return app


async def test_sensitive_calls_need_a_step_up_from_the_last_five_minutes(admin, person, clock):
    key, member = await admin.new_key(), await admin.new_member(email=new_email())
    sensitive = [
        ("apiKeys.create", {"name": "k"}),
        ("apiKeys.rotate", {"id": key.id}),
        ("apiKeys.import", {"keys": [{"name": "k", "hash": "ab" * 32}]}),
        ("apiKeys.resetLimits", {"id": key.id}),
        ("members.create", {"name": "m"}),
        ("members.update", {"id": member, "name": "n"}),
        ("members.invite", {"id": member}),
        ("members.remove", {"id": member}),
        ("organization.update", {"name": "o"}),
        ("session.beginTotp", {}),
        ("session.removeTotp", {}),
        ("session.changePassword", {"newPassword": "a much better password"}),
    ]
    second_halves = [
        ("session.addTotp", {"code": "123456"}),
        ("session.beginPasskey", {}),
        ("session.addPasskey", {"name": "p", "credential": {}}),
        ("session.removePasskey", {"id": "psk_x"}),
    ]
    clock.shift(299)
    assert await person.outcome("apiKeys.create", name="in time") == "OK"
    clock.shift(2)
    # Neither a new session in the same organization nor another one's step-up counts.
    await person.call("session.switchOrganization", organizationId=admin.org)
    await person.signed_in_again()
    assert await person.outcome("session.stepUp", password="wrong") == WRONG
    for name, params in sensitive + second_halves:
        assert await person.outcome(name, **params) == "STEP_UP_REQUIRED", name
    assert await person.outcome("apiKeys.revoke", id=(await admin.new_key()).id) == "OK"

    await person.call("session.stepUp", password=PASSWORD)
    for name, params in sensitive:
        assert await person.outcome(name, **params) == "OK", name


async def test_widening_a_key_needs_a_step_up_and_narrowing_does_not(admin, person, clock):
    key = await admin.new_key(personaId=await admin.new_persona(), **NARROW)
    clock.shift(301)
    assert await person.outcome("apiKeys.update", id=key.id, enabled=False) == "OK"
    for wider in [
        {"enabled": True},
        {"scopes": ["chat", "keys:read"]},
        {"expiresAt": None},
        {"expiresAt": "2099-01-01T00:00:00Z"},
        {"allowedIps": []},
        {"allowedIps": ["10.0.0.0/8"]},
        {"personaId": None},
        {"ownerId": person.id},
        {"metadata": {"plan": "enterprise"}},
        {"quota": None},
        {"quota": {"max": 51, "period": "day"}},
        {"rateLimitMax": 1001},
        {"rateLimitEnabled": False},
        {"rateLimitStrategy": "moving-window"},
    ]:
        assert await person.outcome("apiKeys.update", id=key.id, **wider) == "STEP_UP_REQUIRED", wider
    for narrower in [
        {"name": "renamed"},
        {"scopes": ["chat"]},
        {"expiresAt": "2097-01-01T00:00:00Z"},
        {"allowedIps": ["10.0.1.0/24"]},
        {"rateLimitMax": 10},
        {"extraWindows": [{"max": 1, "timeWindow": 1000}]},
    ]:
        assert await person.outcome("apiKeys.update", id=key.id, **narrower) == "OK", narrower


async def test_no_code_is_accepted_twice(person, clock):
    assert await person.outcome("session.stepUp", code="123456") == WRONG
    app, laptop = await enrol(person), await person.signed_in_again()
    assert await person.outcome("session.stepUp", code=app.now()) == WRONG
    clock.shift(301)
    assert await person.outcome("session.stepUp", code=app.at(time.time() - 90)) == WRONG
    racing = [each.outcome("session.stepUp", code=app.now()) for each in (person, laptop)]
    outcomes = await asyncio.gather(*racing)
    assert sorted(outcomes) == [WRONG, "OK"]
    winner, loser = (person, laptop) if outcomes[0] == "OK" else (laptop, person)
    assert await loser.outcome("session.removeTotp") == "STEP_UP_REQUIRED"
    assert not (await winner.call("session.removeTotp"))["hasTotp"]
    clock.shift(60)
    assert await person.outcome("session.stepUp", code=app.now()) == WRONG


async def test_step_ups_are_throttled_across_sessions_and_come_one_at_a_time(person):
    assert await person.outcome("session.stepUp") == "INVALID_INPUT"
    assert await person.outcome("session.stepUp", password=PASSWORD, code="123456") == "INVALID_INPUT"
    await person.post([rpc("session.stepUp", {"code": "123456"})] * 10)
    laptop = await person.signed_in_again()
    assert await laptop.outcome("session.stepUp", password=PASSWORD) == "RATE_LIMIT_EXCEEDED"


async def test_minting_is_limited_for_each_person_and_each_address(admin, person):
    async def minted(who):
        calls = [rpc("apiKeys.create", {"name": "k", "ownerId": None})] * 31
        return sum("result" in reply for reply in await (await who.post(calls)).json())

    assert await minted(person) == 30
    laptop = await person.signed_in_again()
    assert await laptop.outcome("apiKeys.rotate", id=admin.id) == "RATE_LIMIT_EXCEEDED"
    assert await minted((await join(admin)).but(address=person.address)) == 30
    assert await minted((await join(admin)).but(address=person.address)) == 0


async def test_passkeys_say_that_they_need_a_host_name(person):
    assert "localhost" in (await person.refused("session.beginPasskey")).message
    by_name = {"Host": "localhost"}
    assert (await person.call("session.beginPasskey", headers=by_name))["options"]["rp"]["id"] == "localhost"
    refusal = await person.refused("session.addPasskey", headers=by_name, name="p", credential={"id": "x"})
    assert refusal.paths == [["credential"]]
    assert await person.outcome("session.challengePasskey", headers=by_name) == "NOT_FOUND"
    assert await person.outcome("session.stepUp", headers=by_name, passkey={}) == WRONG


def test_the_slow_libraries_stay_off_the_start_up_path():
    script = "import sys, tenantrpc.serve.serving; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert set(loaded.stdout.split()) & {"pyotp", "segno", "webauthn"} == {"pyotp"}
