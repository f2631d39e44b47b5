import asyncio
import json
import re

import pytest

from schemas.organizations import NewMember
from server.auth.throttles import SIGN_IN_BY_EMAIL
from server.services.operator import access
from tests.support.people import PASSWORD, Person, invite, join, new_email, token_of, visitor
from tests.support.processes import run_cli

OTHER_PASSWORD = "chosen by somebody else"
DEAD = "AUTH_INVALID_CREDENTIALS"


async def acceptance(client, url, password=PASSWORD):
    return await visitor(client).outcome("session.acceptInvite", token=token_of(url), password=password)


async def sign_in_of(admin, member_id):
    members = (await admin.call("members.list"))["items"]
    return next(each["signIn"] for each in members if each["id"] == member_id)


async def test_a_link_works_once_even_for_two_at_a_time(admin):
    email = new_email()
    member = await admin.new_member(email=email, role="partner")
    assert await sign_in_of(admin, member) == "none"
    replaced, url = [(await admin.call("members.invite", id=member))["url"] for _ in range(2)]
    assert re.fullmatch(rf"{admin.url}/dashboard/#/invite/[0-9a-f]{{64}}", url)
    assert await sign_in_of(admin, member) == "invited"
    details = await visitor(admin).call("session.inspectInvite", token=token_of(url))
    assert (details["email"], details["role"]) == (email, "partner")

    assert await acceptance(admin, replaced) == DEAD
    assert await acceptance(admin, url, "too short") == "INVALID_INPUT"
    redirected = {"token": token_of(url), "password": PASSWORD, "email": new_email()}
    assert (await visitor(admin).refused("session.acceptInvite", **redirected)).paths == [["email"]]
    outcomes = await asyncio.gather(acceptance(admin, url), acceptance(admin, url, OTHER_PASSWORD))
    assert sorted(outcomes) == [DEAD, "OK"]
    assert await sign_in_of(admin, member) == "ready"


async def test_a_link_expires_and_needs_a_member_who_can_sign_in(admin, clock):
    url = await invite(admin)
    clock.shift(7 * 86_400)
    assert await acceptance(admin, url) == DEAD
    for fields in ({}, {"email": new_email(), "active": False}, {"email": new_email(), "anonymous": True}):
        assert await admin.outcome("members.invite", id=await admin.new_member(**fields)) == "INVALID_INPUT"


async def test_one_person_switches_between_organizations(server, admin, stranger, person):
    await join(stranger, "member", person.email)
    assert await person.organizations() == [admin.org, stranger.org]
    before = person.but()
    me = await person.call("session.switchOrganization", organizationId=stranger.org)
    assert (me["organizationId"], me["role"]) == (stranger.org, "member")
    assert await person.outcome("apiKeys.get", id=admin.id) == "NOT_FOUND"
    assert await before.outcome() == "AUTH_SESSION_EXPIRED"
    assert (await (await person.signed_in_again()).call("auth.whoami"))["organizationId"] == stranger.org

    third = await server.new_organization()
    await invite(third, email=person.email)
    assert await person.outcome("session.switchOrganization", organizationId=third.org) == "NOT_FOUND"


async def test_an_admin_cannot_reset_what_opens_another_organization(admin, stranger, person):
    there = await join(stranger, "member", person.email)
    reset = await stranger.call("members.invite", id=there.id)
    impostor = await visitor(stranger).accept(reset["url"], OTHER_PASSWORD)
    await impostor.call("session.changePassword", newPassword="and changed once more")

    assert await impostor.organizations() == [stranger.org]
    assert await impostor.outcome("session.switchOrganization", organizationId=admin.org) == "NOT_FOUND"
    assert len(await impostor.call("session.list")) == 1
    assert await there.outcome() == "AUTH_SESSION_EXPIRED"
    await stranger.call("members.remove", id=there.id)
    assert await person.outcome() == "OK"
    assert await (await person.signed_in_again()).organizations() == [admin.org]


async def test_claiming_an_email_first_gains_and_blocks_nothing(admin, stranger):
    squatter = await join(stranger, password=OTHER_PASSWORD)
    owner = await join(admin, email=squatter.email)
    assert await (await owner.signed_in_again()).organizations() == [admin.org]
    assert await (await squatter.signed_in_again(OTHER_PASSWORD)).organizations() == [stranger.org]


async def test_links_are_no_way_around_the_throttle_on_guessing(stranger, person):
    member, guesser = await stranger.new_member(email=person.email), visitor(stranger)
    outcomes = []
    for n in range(11):
        token = token_of((await stranger.call("members.invite", id=member))["url"])
        outcomes.append(
            await guesser.outcome("session.acceptInvite", token=token, password=f"a long guess {n}")
        )
    assert outcomes == ["OK"] * 10 + ["RATE_LIMIT_EXCEEDED"]


async def test_the_operators_link_lets_in_someone_whose_attempts_are_used_up(server, admin, person):
    # Accepting the invitation was the first attempt.
    for _ in range(SIGN_IN_BY_EMAIL.amount - 1):
        await SIGN_IN_BY_EMAIL.spend(server.runtime.limiter, person.email)
    assert await person.login_outcome() == "RATE_LIMIT_EXCEEDED"
    locked_out = NewMember(name="unused", email=person.email)
    link, _ = await access.invite_person(server.runtime.database, admin.org, locked_out, server.url)
    assert (await visitor(admin).accept(link.url)).id == person.id


async def test_a_link_can_be_asked_for_only_if_it_resets_nothing(admin, person):
    assert await admin.outcome("members.invite", id=person.id, allowReset=False) == "ALREADY_EXISTS"


async def test_a_new_email_takes_the_sign_in_away_and_opens_nothing_else(admin, stranger, person):
    mover = await join(stranger, password=OTHER_PASSWORD)
    assert (await mover.refused("members.update", id=mover.id, email=person.email)).paths == [["email"]]
    pending = await stranger.call("members.invite", id=mover.id)
    assert (await stranger.call("members.update", id=mover.id, email=person.email))["signIn"] == "none"
    assert await mover.outcome() == "AUTH_SESSION_EXPIRED"
    assert await acceptance(stranger, pending["url"]) == DEAD
    assert [await each.login_outcome(OTHER_PASSWORD) for each in (mover, person)] == [DEAD] * 2
    assert await person.organizations() == [admin.org]


@pytest.mark.parametrize(
    "narrow",
    [
        {"scopes": ["members:write"]},
        {"expiresAt": "2099-01-01T00:00:00Z"},
        {"allowedIps": ["127.0.0.1"]},
        "persona",
        "keysMayManageKeys",
    ],
)
async def test_a_key_cannot_come_by_a_session_that_is_wider_than_itself(admin, narrow):
    settings = {"personaId": await admin.new_persona()} if narrow == "persona" else narrow
    key = await admin.new_key(
        **{"role": "admin", "scopes": ["*"], **(settings if isinstance(settings, dict) else {})}
    )
    accomplice, dormant = await join(admin, "member"), await join(admin, "partner")
    invited = await admin.new_member(email=new_email())
    await admin.call("members.invite", id=invited)
    await admin.call("members.update", id=dormant.id, active=False)
    reason = "CEILING_EXCEEDED"
    if narrow == "keysMayManageKeys":
        await admin.call("organization.update", keysMayManageKeys=False)
        reason = "SESSION_REQUIRED"

    fresh = await key.new_member(email=new_email())
    assert await key.outcome("members.update", id=fresh, role="admin") == "OK"
    assert await key.outcome("members.invite", id=fresh) == reason
    assert await key.outcome("members.update", id=accomplice.id, role="admin") == reason
    assert await key.outcome("members.update", id=invited, role="admin") == reason
    assert await key.outcome("members.update", id=dormant.id, active=True) == reason


async def test_a_link_ends_with_its_issuers_right_to_issue_it(admin, person):
    async def invited():
        return [each["signIn"] for each in (await admin.call("members.list"))["items"]].count("invited")

    for method, params in [
        ("apiKeys.revoke", {}),
        ("apiKeys.rotate", {}),
        ("apiKeys.update", {"enabled": False}),
        ("apiKeys.update", {"scopes": ["members:write"]}),
    ]:
        key = await admin.new_key(role="admin", scopes=["*"])
        url = await invite(key)
        assert await invited() == 1
        await admin.call(method, id=key.id, **params)
        assert (await acceptance(admin, url), await invited()) == (DEAD, 0), (method, params)

    url = await invite(person)
    await person.call("session.changePassword", newPassword=OTHER_PASSWORD)
    assert (await acceptance(admin, url), await invited()) == (DEAD, 0)

    url = await invite(person)
    await person.accept((await admin.call("members.invite", id=person.id))["url"])
    assert (await acceptance(admin, url), await invited()) == (DEAD, 0)
    url = await invite(mover := await join(admin))
    await admin.call("members.update", id=mover.id, email=new_email())
    assert (await acceptance(admin, url), await invited()) == (DEAD, 0)

    by_key, by_person = await invite(admin), await invite(person)
    await admin.call("organization.update", keysMayManageKeys=False)
    await admin.call("members.update", id=person.id, role="member")
    assert [await acceptance(admin, url) for url in (by_key, by_person)] == [DEAD] * 2
    assert await invited() == 0


async def test_the_first_start_and_the_operator_print_working_links(launch, first_admin, http, tmp_path):
    process = launch()
    admin, url = first_admin(process), re.search(r"http://localhost:\d+/dashboard/\S+", process.output)[0]
    first = Person(http, process.url)
    assert (await first.refused("session.acceptInvite", token=token_of(url), password=PASSWORD)).paths == [
        ["email"]
    ]
    await first.accept(url, email="admin@example.com", name="First admin")
    assert (await first.call("session.me"))["role"] == "admin"
    assert await acceptance(admin, url) == DEAD

    def operator_invite(*arguments):
        return run_cli("orgs", "invite", admin.org, *arguments, cwd=tmp_path)

    printed = operator_invite("ops@example.com", "--role", "partner", "--public-url", "https://example.com")
    link = re.search(r"https://example.com/dashboard/\S+", printed.stdout)[0]
    assert (await (await visitor(admin).accept(link)).call("session.me"))["role"] == "partner"

    await admin.new_member(role="admin")
    await admin.call("members.update", id=first.id, active=False)
    link = json.loads(operator_invite("Admin@example.com", "--json").stdout)["url"]
    assert (await visitor(admin).accept(link, OTHER_PASSWORD)).id == first.id
    assert await first.login_outcome() == DEAD
    assert "Give an email address" in operator_invite("nobody").stderr
    process.stop()
    assert not [secret for secret in (PASSWORD, token_of(url), first.cookie[-64:]) if secret in process.log]


async def test_a_secret_in_its_grace_gives_no_dashboard_access(admin):
    member = await admin.new_member(email=new_email())
    rotated = await admin.call("apiKeys.rotate", id=admin.id)
    assert await admin.outcome("members.invite", id=member) == "CEILING_EXCEEDED"
    assert await admin.but(key=rotated["key"]).outcome("members.invite", id=member) == "OK"


async def test_a_new_password_ends_the_links_for_and_by_the_account(admin, person):
    links = [
        (await admin.call("members.invite", id=person.id))["url"],
        await invite(person),
        await invite(admin),
    ]
    await person.call("session.changePassword", newPassword="a much better password")
    outcomes = [
        await visitor(admin).outcome("session.acceptInvite", token=token_of(link), password=PASSWORD)
        for link in links
    ]
    assert outcomes == ["AUTH_INVALID_CREDENTIALS", "AUTH_INVALID_CREDENTIALS", "OK"]
