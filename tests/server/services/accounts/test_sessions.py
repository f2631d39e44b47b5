import asyncio

import pytest
from argon2 import Type, extract_parameters

from tenantrpc.loader.registry import load_procedures
from tests.support.api import rpc, set_suspended
from tests.support.people import BEHIND_PROXY, PASSWORD, invite, join, new_email, token_of, visitor

HOUR = 3600
SESSION_ONLY = {name: each for name, each in load_procedures().items() if each.session_only}


async def test_a_cookie_calls_the_same_procedures_as_a_key(admin, person):
    assert await person.call("auth.whoami") == {
        "organizationId": admin.org,
        "keyId": None,
        "ownerId": person.id,
        "role": "admin",
        "scopes": ["*"],
        "environment": "live",
    }
    made = await person.call("apiKeys.create", name="from the dashboard")
    assert await admin.but(key=made["key"]).outcome() == "OK"
    events = (await admin.call("audit.list", actorId=person.id))["items"]
    assert [(event["action"], event["actor"]["type"], event["ip"]) for event in events] == [
        ("key.created", "session", person.address),
        ("member.inviteAccepted", "session", person.address),
    ]


@pytest.mark.usefixtures("real_password_hashes")
async def test_only_hashes_of_passwords_cookies_and_links_are_stored(server, admin, person):
    link = await invite(admin)
    database = server.runtime.database
    account = await database["accounts"].find_one({"email": person.email})
    settings = extract_parameters(account["password_hash"])
    assert (settings.type, settings.memory_cost, settings.time_cost) == (Type.ID, 19 * 1024, 2)
    stored = ""
    for name in await database.handle.list_collection_names():
        ours = {"$or": [{"organization_id": admin.org}, {"email": person.email}]}
        stored += str(await database[name].find(ours).to_list(None))
    assert person.email in stored
    assert not [secret for secret in (PASSWORD, token_of(link), person.cookie[-64:]) if secret in stored]


async def test_a_password_matches_however_its_accents_are_composed(admin):
    person = await join(admin, password="caf\u00e9 au lait, merci")
    assert await person.login_outcome("cafe\u0301 au lait, merci") == "OK"


async def test_a_refused_sign_in_reads_the_same_whatever_the_cause(admin, person):
    inactive = await join(admin)
    await admin.call("members.update", id=inactive.id, active=False)
    only_invited = new_email()
    await invite(admin, email=only_invited)
    replies = set()
    for email, password in [
        (person.email, "wrong"),
        (new_email(), PASSWORD),
        (only_invited, PASSWORD),
        (inactive.email, "wrong"),
    ]:
        error = await visitor(admin).refused("session.login", email=email, password=password)
        replies.add((error.status, error.reason, error.message, "Set-Cookie" in error.headers))
    ((status, reason, _, sets_cookie),) = replies
    assert (status, reason, sets_cookie) == (401, "AUTH_INVALID_CREDENTIALS", False)
    error = await visitor(admin).refused("session.login", email=inactive.email, password=PASSWORD)
    assert error.reason == reason and "access has been turned off" in error.message


async def test_a_right_password_gives_back_its_own_attempt_only_and_has_a_cap(admin, person):
    office = visitor(admin)

    async def attempts(*passwords):
        return [
            await office.outcome("session.login", email=person.email, password=each) for each in passwords
        ]

    assert await attempts(*["wrong"] * 8) == ["AUTH_INVALID_CREDENTIALS"] * 8
    assert await attempts(*[PASSWORD] * 60) == ["OK"] * 60
    assert await attempts(PASSWORD, "wrong", "wrong") == [
        "RATE_LIMIT_EXCEEDED",
        "AUTH_INVALID_CREDENTIALS",
        "RATE_LIMIT_EXCEEDED",
    ]


@pytest.mark.parametrize("known", [True, False])
async def test_guessing_is_throttled_exactly_without_locking_the_owner_out(admin, person, clock, known):
    email, guesser = person.email if known else new_email(), visitor(admin)
    guesses = [guesser.outcome("session.login", email=email, password=f"guess {n}") for n in range(13)]
    outcomes = sorted(await asyncio.gather(*guesses))
    assert outcomes == ["AUTH_INVALID_CREDENTIALS"] * 10 + ["RATE_LIMIT_EXCEEDED"] * 3
    refusal = await guesser.refused("session.login", email=email, password=PASSWORD)
    assert refusal.status == 429
    assert await person.login_outcome() == "OK"
    clock.shift(int(refusal.headers["Retry-After"]))
    assert await guesser.outcome("session.login", email=person.email, password=PASSWORD) == "OK"


async def test_one_address_and_its_whole_ipv6_network_share_a_throttle(admin):
    network = f"2001:db8:{admin.org[-4:]}:1"
    calls = [rpc("session.inspectInvite", {"token": "wrong"})] * 60
    replies = await (await visitor(admin).but(address=f"{network}::1").post(calls)).json()
    assert {reply["error"]["data"]["reason"] for reply in replies} == {"AUTH_INVALID_CREDENTIALS"}
    neighbour = visitor(admin).but(address=f"{network}::2")
    assert await neighbour.outcome("session.login", email=new_email(), password="x") == "RATE_LIMIT_EXCEEDED"


async def test_a_session_ends_after_an_idle_day_and_after_a_week(person, clock):
    idle = await person.signed_in_again()
    for _ in range(7):
        clock.shift(23 * HOUR)
        assert await person.outcome() == "OK"
    assert await idle.outcome() == "AUTH_SESSION_EXPIRED"
    clock.shift(8 * HOUR)
    assert await person.outcome() == "AUTH_SESSION_EXPIRED"


async def test_sessions_are_listed_and_ended_by_their_owner_only(admin, person):
    laptop, colleague = await person.signed_in_again(), await join(admin)
    newer, older = await person.call("session.list")
    assert [(each["current"], each["ip"]) for each in (newer, older)] == [
        (False, laptop.address),
        (True, person.address),
    ]
    assert await colleague.outcome("session.end", id=newer["id"]) == "NOT_FOUND"
    assert await laptop.outcome() == "OK"
    await person.call("session.end", id=newer["id"])
    assert await laptop.outcome() == "AUTH_SESSION_EXPIRED"

    copied = person.but()
    await person.call("session.logout")
    assert [await person.outcome(), await copied.outcome()] == ["AUTH_MISSING_KEY", "AUTH_SESSION_EXPIRED"]
    assert await copied.outcome("session.logout") == "OK"


async def test_a_new_password_ends_every_session_but_hands_the_caller_a_new_one(person):
    laptop, copied = await person.signed_in_again(), person.but()
    for refused in ("too short", PASSWORD):
        assert (await person.refused("session.changePassword", newPassword=refused)).paths == [
            ["newPassword"]
        ]
    await person.call("session.changePassword", newPassword="a much better password")
    assert [await each.outcome() for each in (person, laptop, copied)] == [
        "OK",
        *["AUTH_SESSION_EXPIRED"] * 2,
    ]
    assert await person.login_outcome() == "AUTH_INVALID_CREDENTIALS"
    assert await person.login_outcome("a much better password") == "OK"


async def test_no_server_acts_on_a_sessions_old_state(serve, mongo_url):
    first, second = [await serve(mongo_url=mongo_url, **BEHIND_PROXY) for _ in range(2)]
    admin = await first.new_organization()
    await admin.new_member(role="admin")
    person = (await join(admin)).but(url=second.url)
    assert await person.outcome("members.list") == "OK"
    await admin.call("members.update", id=person.id, role="partner")
    assert await person.outcome("members.list") == "SCOPE_MISSING"

    await set_suspended(first.runtime.database, admin.org, True)
    assert [await person.outcome(), await person.login_outcome()] == ["ORG_SUSPENDED"] * 2
    await set_suspended(first.runtime.database, admin.org, False)
    assert await person.outcome() == "OK"

    await admin.call("members.update", id=person.id, active=False)
    assert await person.outcome() == "AUTH_SESSION_EXPIRED"
    await admin.call("members.update", id=person.id, active=True)
    assert await person.outcome() == "AUTH_SESSION_EXPIRED"
    again = await person.signed_in_again()
    await admin.call("members.remove", id=person.id)
    assert await again.outcome() == "AUTH_SESSION_EXPIRED"
    assert await first.runtime.database["accounts"].count_documents({"email": person.email}) == 0


async def test_a_session_below_admin_has_its_roles_scopes_and_a_new_keys_limits(admin):
    person = await join(admin, "member")
    assert await person.outcome("apiKeys.get", id=admin.id) == "NOT_FOUND"
    assert await person.outcome("audit.list") == "SCOPE_MISSING"
    for wider in ({"role": "partner"}, {"scopes": ["invoices:write"]}, {"rateLimitEnabled": False}):
        assert await person.outcome("apiKeys.create", name="k", **wider) == "CEILING_EXCEEDED"
    assert await person.outcome("apiKeys.create", name="k") == "OK"

    given = await admin.new_key(ownerId=person.id, quota={"max": 5, "period": "day"})
    assert await person.outcome("apiKeys.update", id=given.id, quota=None) == "CEILING_EXCEEDED"
    assert await person.outcome("apiKeys.update", id=given.id, rateLimitMax=10) == "OK"
    assert (await person.post(rpc("auth.whoami"))).headers["X-RateLimit-Limit"] == "1000"


async def test_only_a_session_manages_keys_once_keys_may_not(admin, person):
    await admin.call("organization.update", keysMayManageKeys=False)
    assert await admin.outcome("apiKeys.create", name="k") == "SESSION_REQUIRED"
    assert await person.outcome("apiKeys.create", name="k") == "OK"
    await person.call("organization.update", keysMayManageKeys=True)
    assert await admin.outcome("apiKeys.create", name="k") == "OK"


async def test_every_session_procedure_refuses_keys_other_sites_and_bad_input(server, admin, person):
    hostile = [{"$ne": None}, "a\0b", "\ud800", 10**40, [[]], "x" * 30_000, True, "$name", {"rawId": 5}]
    methods = {method["name"]: method for method in server.runtime.api.document["methods"]}
    for name, procedure in SESSION_ONLY.items():
        example = {param["name"]: param["value"] for param in methods[name]["examples"][0]["params"]}
        assert await admin.outcome(name, headers={"Cookie": person.cookie}, **example) == "SESSION_REQUIRED"
        foreign = {"Origin": "https://example.com"}
        assert await person.outcome(name, headers=foreign, **example) == "ORIGIN_NOT_ALLOWED", name
        if not procedure.public:
            assert await visitor(admin).outcome(name, **example) == "AUTH_MISSING_KEY", name
        for param in methods[name]["params"]:
            batch = [rpc(name, example | {param["name"]: value}) for value in hostile]
            replies = await (await person.post(batch, headers={"Host": "localhost"})).json()
            assert all(400 <= reply["error"]["data"]["httpStatus"] < 500 for reply in replies), name
    assert await person.outcome() == "OK"
