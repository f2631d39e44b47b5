"""An account that turns its own second factor on."""

import asyncio
import secrets

from hypothesis import given
from hypothesis import strategies as st

from server.auth.throttles import WRONG_CODES
from server.services.accounts import login, recovery_codes
from tests.releases.passkey import AT_LOCALHOST, Passkey
from tests.support.factors import add_app, log_in, next_code, turn_on, wrong_code
from tests.support.people import BEHIND_PROXY, PASSWORD, invite, join, new_email, token_of, visitor

WRONG = "AUTH_INVALID_CREDENTIALS"
NEEDED = "SECOND_FACTOR_REQUIRED"
IN_USE = "SECOND_FACTOR_IN_USE"
NEW_PASSWORD = "a much better password"


async def add_passkey(person):
    passkey = Passkey(secrets.token_hex(32))
    begun = await person.call("session.beginPasskey", headers=AT_LOCALHOST)
    credential = passkey.register(begun["options"])
    await person.call("session.addPasskey", headers=AT_LOCALHOST, name="Laptop", credential=credential)
    return passkey


async def what_login_asks(person, headers=None):
    browser = person.elsewhere()
    refusal = await browser.refused("session.login", headers=headers, email=person.email, password=PASSWORD)
    assert (refusal.reason, browser.cookie) == (NEEDED, None)
    return refusal.data


async def events(admin, action):
    return (await admin.call("audit.list", action=f"member.{action}"))["items"]


async def test_enrolling_changes_nothing_until_the_factor_is_turned_on(admin, person):
    assert await person.outcome("session.enableSecondFactor") == "NOT_FOUND"
    app = await add_app(person)
    by_password, copied_cookie = await person.signed_in_again(), person.but()
    kept_link = (await admin.call("members.invite", id=person.id))["url"]
    colleagues_link = await invite(person)
    assert await by_password.outcome("session.stepUp", password=PASSWORD) == "OK"
    assert (await by_password.refused("session.enableSecondFactor")).data["needsSecondFactor"]

    await person.call("session.enableSecondFactor")
    assert await person.outcome("session.enableSecondFactor") == "ALREADY_EXISTS"
    assert [await each.outcome() for each in (by_password, copied_cookie)] == ["AUTH_SESSION_EXPIRED"] * 2
    links = [token_of(url) for url in (kept_link, colleagues_link)]
    assert [await visitor(admin).outcome("session.inspectInvite", token=each) for each in links] == [
        WRONG,
        "OK",
    ]
    assert (await what_login_asks(person))["methods"] == ["code", "recoveryCode"]
    laptop = person.elsewhere()
    assert (await log_in(laptop, code=wrong_code(app)), laptop.cookie) == (WRONG, None)
    assert await log_in(laptop, code=next_code(app)) == "OK"
    assert await laptop.outcome("apiKeys.create", name="k") == "OK"
    listed = (await admin.call("members.list"))["items"]
    assert [each["secondFactorEnabled"] for each in listed] == [True, False]

    me = await laptop.call("session.disableSecondFactor")
    assert (me["secondFactorEnabled"], me["recoveryCodesLeft"], me["hasTotp"]) == (False, 0, True)
    assert await person.login_outcome() == "OK"
    for action in ("secondFactorEnabled", "secondFactorDisabled"):
        assert [each["targetId"] for each in await events(admin, action)] == [person.id]


async def test_a_sign_in_that_is_under_way_when_it_is_turned_on_gets_no_session(person, monkeypatch):
    await add_app(person)
    check = login.check_at_sign_in

    async def check_and_turn_on(*arguments):
        await check(*arguments)
        await person.call("session.enableSecondFactor")

    monkeypatch.setattr(login, "check_at_sign_in", check_and_turn_on)
    assert await person.login_outcome() == "AUTH_SESSION_EXPIRED"
    assert len(await person.call("session.list")) == 1


async def test_a_wrong_password_reads_like_an_unknown_email_and_spends_nothing(person):
    app, codes = await turn_on(person)
    factors = [None, {"code": next_code(app)}, {"recoveryCode": codes[0]}, {"passkey": {}}]
    said = set()
    for email in (person.email, new_email()):
        for factor in factors:
            browser = person.elsewhere()
            refusal = await browser.refused("session.login", email=email, password="no", secondFactor=factor)
            said.add((refusal.reason, refusal.message, *refusal.data))
    assert len(said) == 1
    assert [await log_in(person.elsewhere(), **factor) for factor in factors[1:]] == ["OK", "OK", WRONG]
    for malformed in ({}, {"code": "12345"}, factors[1] | factors[2], {"recoveryCode": "x" * 65}):
        assert await log_in(person.elsewhere(), **malformed) == "INVALID_INPUT"


async def test_no_proof_is_accepted_twice_even_by_two_servers(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url, **BEHIND_PROXY) for _ in range(2)]
    admin = await servers[0].new_organization()
    person = await join(admin)
    passkey = await add_passkey(person)
    app, codes = await turn_on(person)
    answer = passkey.prove((await what_login_asks(person, AT_LOCALHOST))["passkeyOptions"])
    for factor in ({"code": next_code(app)}, {"recoveryCode": codes[0]}, {"passkey": answer}):
        browsers = [person.elsewhere().but(url=each.url) for each in servers * 2]
        outcomes = await asyncio.gather(*(log_in(each, headers=AT_LOCALHOST, **factor) for each in browsers))
        assert sorted(outcomes) == [WRONG] * 3 + ["OK"], factor
    assert len(await events(admin, "recoveryCodeUsed")) == 1


async def test_a_passkey_answers_only_its_own_accounts_recent_challenge(admin, person, clock):
    colleague = await join(admin)
    own, theirs = await add_passkey(person), await add_passkey(colleague)
    for each in (person, colleague):
        await each.call("session.enableSecondFactor")
    assert (await what_login_asks(person))["methods"] == ["recoveryCode"]

    async def options(of=person):
        return (await what_login_asks(of, AT_LOCALHOST))["passkeyOptions"]

    async def outcome(answer):
        return await log_in(person.elsewhere(), headers=AT_LOCALHOST, passkey=answer)

    expired = await options()
    clock.shift(301)
    earlier = await options()
    for answer in (
        own.prove(expired),
        theirs.prove(await options()),
        own.prove(await options(colleague)),
        {"response": {"clientDataJSON": {"$ne": None}}},
    ):
        assert await outcome(answer) == WRONG
    assert await outcome(own.prove(earlier)) == "OK"


async def test_recovery_codes_are_hashed_audited_and_replaced_as_a_set(server, admin, person):
    _, codes = await turn_on(person)
    assert len(set(codes)) == 10
    assert await log_in(person.elsewhere(), recoveryCode=f" {codes[0].upper().replace('-', ' ')}\n") == "OK"
    assert await person.outcome("session.stepUp", recoveryCode=codes[0]) == WRONG
    assert (await person.call("session.stepUp", recoveryCode=codes[1]))["recoveryCodesLeft"] == 8
    used = await events(admin, "recoveryCodeUsed")
    assert [(each["actor"]["id"], each["changes"]["recoveryCodesLeft"]["after"]) for each in used] == [
        (person.id, 8),
        (person.id, 9),
    ]

    fresh = (await person.call("session.replaceRecoveryCodes"))["recoveryCodes"]
    assert [await log_in(person.elsewhere(), recoveryCode=each) for each in (codes[2], fresh[0])] == [
        WRONG,
        "OK",
    ]
    assert len(await events(admin, "recoveryCodesReplaced")) == 1
    account = await server.runtime.database["accounts"].find_one({"email": person.email})
    kept = str([account, await admin.call("audit.list"), await person.call("session.me")]).replace("-", "")
    assert not [code for code in codes + fresh if code.replace("-", "") in kept]

    await person.call("session.disableSecondFactor")
    assert await log_in(person.elsewhere(), recoveryCode=fresh[1]) == WRONG
    assert await person.outcome("session.replaceRecoveryCodes") == "NOT_FOUND"


@given(st.text("0123456789abcdefghjkmnpqrstvwxyz", min_size=16, max_size=16), st.data())
def test_a_recovery_code_may_be_copied_out_in_any_way(code, data):
    alike = {"0": "0oO", "1": "1lLiI"}
    written = "".join(
        data.draw(st.sampled_from(alike.get(each, each + each.upper())))
        + data.draw(st.sampled_from(["", "-", " "]))
        for each in code
    )
    assert recovery_codes.hash_of("acc_1", written) == recovery_codes.hash_of("acc_1", code)
    assert recovery_codes.hash_of("acc_1", code) not in (
        recovery_codes.hash_of("acc_2", code),
        recovery_codes.hash_of("acc_1", code[:-1]),
    )


async def test_guesses_run_out_but_the_owner_keeps_a_way_in(person, clock):
    app, codes = await turn_on(person)
    # A stranger's guesses never reach the count.
    assert await log_in(person.elsewhere(), "not the password", code=wrong_code(app)) == WRONG
    guesses = [log_in(person.elsewhere(), code=wrong_code(app)) for _ in range(WRONG_CODES.amount + 2)]
    assert (
        sorted(await asyncio.gather(*guesses)) == [WRONG] * WRONG_CODES.amount + ["RATE_LIMIT_EXCEEDED"] * 2
    )
    clock.shift(3600)
    right = {"email": person.email, "password": PASSWORD, "secondFactor": {"code": next_code(app)}}
    refusal = await person.elsewhere().refused("session.login", **right)
    assert refusal.reason == "RATE_LIMIT_EXCEEDED"
    assert "a recovery code" in refusal.message

    owner = person.elsewhere()
    assert await log_in(owner, recoveryCode=codes[0]) == "OK"
    await owner.call("session.changePassword", newPassword=NEW_PASSWORD)
    assert await person.login_outcome(NEW_PASSWORD) == NEEDED
    assert await log_in(person.elsewhere(), NEW_PASSWORD, code=next_code(app)) == "OK"


async def test_a_password_confirms_nothing_and_the_last_factor_stays(person, clock):
    app, _ = await turn_on(person)
    clock.shift(301)
    assert await person.outcome("session.stepUp", password=PASSWORD) == NEEDED
    for name in ("removeTotp", "beginTotp", "beginPasskey", "disableSecondFactor", "replaceRecoveryCodes"):
        assert await person.outcome(f"session.{name}") == "STEP_UP_REQUIRED", name

    await person.call("session.stepUp", code=next_code(app))
    assert await person.outcome("session.removeTotp") == IN_USE
    await add_passkey(person)
    (passkey,) = (await person.call("session.me"))["passkeys"]
    racing = [person.outcome("session.removeTotp"), person.outcome("session.removePasskey", id=passkey["id"])]
    assert sorted(await asyncio.gather(*racing)) == ["OK", IN_USE]


async def test_a_link_and_the_password_do_not_open_the_account(admin, stranger, person):
    app, _ = await turn_on(person)
    token, browser = token_of(await invite(stranger, email=person.email)), visitor(stranger)
    assert not (await browser.call("session.inspectInvite", token=token))["isReset"]
    accepting = {"token": token, "password": PASSWORD}
    assert await browser.outcome("session.acceptInvite", **accepting) == NEEDED
    wrong = {"code": wrong_code(app)}
    assert await browser.outcome("session.acceptInvite", **accepting, secondFactor=wrong) == WRONG
    assert (browser.cookie, await person.organizations()) == (None, [admin.org])

    await browser.call("session.acceptInvite", **accepting, secondFactor={"code": next_code(app)})
    await browser.call("session.switchOrganization", organizationId=admin.org)
    assert await browser.outcome("apiKeys.list") == "OK"


async def test_a_reset_link_gives_back_its_own_organization_and_no_other(admin, stranger, person):
    there = await join(stranger, email=person.email)
    app, _ = await turn_on(person)
    url = (await stranger.call("members.invite", id=there.id))["url"]
    assert (await visitor(admin).call("session.inspectInvite", token=token_of(url)))["isReset"]
    # The old password leaves the link unused.
    assert (
        await visitor(admin).outcome("session.acceptInvite", token=token_of(url), password=PASSWORD) == NEEDED
    )
    reset = await visitor(admin).accept(url, NEW_PASSWORD)
    assert await reset.organizations() == [stranger.org]
    newest = (await events(stranger, "inviteAccepted"))[0]
    assert newest["changes"] == {"secondFactorEnabled": {"before": True, "after": False}}

    assert await person.login_outcome() == NEEDED
    assert await log_in(person, code=next_code(app)) == "OK"
    me = await person.call("session.me")
    assert (await person.organizations(), me["recoveryCodesLeft"]) == ([admin.org], 10)
