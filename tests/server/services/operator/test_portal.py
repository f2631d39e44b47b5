import asyncio
import logging
from datetime import datetime, timedelta

import pytest

from server.rpc.describe.openrpc import build_document
from server.services.operator import keys as operator_keys
from server.store.ids import now
from tenantrpc.loader.registry import load_procedures
from tests.support.people import PASSWORD, invite, join, new_email, portal_link, token_of, visitor
from tests.support.streams import subscribe

DEAD = "AUTH_INVALID_CREDENTIALS"
ENDED = "AUTH_SESSION_EXPIRED"
BACK = "https://example.com/account?tab=api"


async def use(client, url, **options):
    return await client.outcome("session.usePortalLink", token=token_of(url), **options)


async def enter(operator, tenant, email=None, **fields):
    return await visitor(tenant).follow(await portal_link(operator, tenant, email, **fields))


async def members_of(admin):
    return [(each["email"], each["role"]) for each in (await admin.call("members.list"))["items"]]


async def test_a_link_adds_a_member_signs_them_in_and_is_audited(server, operator, admin, stranger, caplog):
    caplog.set_level(logging.INFO)
    email = new_email()
    url = await portal_link(operator, admin, email.upper(), returnUrl=BACK)
    assert url == f"{server.url}/dashboard/#/portal/{token_of(url)}"
    stored = await server.runtime.database["sessions"].find({"organization_id": admin.org}).to_list(None)
    person = await visitor(admin).follow(url)

    me = await person.call("session.me")
    assert (me["email"], me["role"], me["portal"]) == (email, "member", {"returnUrl": BACK})
    assert await members_of(admin) == [(email, "member")]
    assert await person.outcome("apiKeys.create", name="Mine") == "OK"
    assert await person.outcome(headers={"X-Organization-ID": stranger.org}) == "ORG_MISMATCH"
    assert await server.runtime.database["accounts"].count_documents({"email": email}) == 0

    events = (await admin.call("audit.list", targetId=person.id))["items"]
    assert {each["action"]: (each["actor"]["type"], each["actor"]["id"]) for each in events} == {
        "member.created": ("operator", operator.id),
        "member.portalLinkIssued": ("operator", operator.id),
        "member.portalLinkUsed": ("session", person.id),
    }
    assert len(stored) == 1
    assert token_of(url) not in f"{stored}{events}{caplog.text}"
    await person.call("session.logout")
    assert await person.outcome() == "AUTH_MISSING_KEY"


async def test_a_link_works_once_even_in_a_race_between_servers(serve, mongo_url):
    first, second = [await serve(mongo_url=mongo_url, public_url="https://api.example.com") for _ in range(2)]
    admin = await first.new_organization()
    url = await portal_link(await first.new_operator(), admin)
    assert url.startswith("https://api.example.com/dashboard/#/portal/")
    people = [visitor(admin).but(url=each.url) for each in (first, second) * 5]
    assert sorted(await asyncio.gather(*(use(each, url) for each in people))) == [DEAD] * 9 + ["OK"]


async def test_a_link_lasts_five_minutes_and_its_step_up_five_more(operator, admin, clock):
    email = new_email()
    late = await operator.call("orgs.portalLink", id=admin.org, email=email)
    assert datetime.fromisoformat(late["expiresAt"]) == now() + timedelta(minutes=5)
    timely = await portal_link(operator, admin, email)
    clock.shift(299)
    person = await visitor(admin).follow(timely)
    clock.shift(299)
    assert await use(visitor(admin), late["url"]) == DEAD
    key = await person.call("apiKeys.create", name="In time")
    clock.shift(2)
    refusal = await person.refused("apiKeys.rotate", id=key["id"])
    assert refusal.reason == "STEP_UP_REQUIRED"
    assert "the site that signed you in" in refusal.message

    earlier = person.but()
    await person.follow(await portal_link(operator, admin, email))
    assert await person.outcome("apiKeys.rotate", id=key["id"]) == "OK"
    assert await earlier.outcome() == ENDED


async def test_a_session_has_the_lower_of_the_role_asked_for_and_the_members(operator, admin):
    high, low = new_email(), new_email()
    wide = await admin.new_key(
        role="admin", scopes=["*"], ownerId=await admin.new_member(email=high, role="admin")
    )
    await admin.new_member(email=low, role="partner")
    narrowed, unraised = await enter(operator, admin, high), await enter(operator, admin, low, role="admin")
    assert await members_of(admin) == [(high, "admin"), (low, "partner")]
    assert [(await each.call("auth.whoami"))["role"] for each in (narrowed, unraised)] == [
        "member",
        "partner",
    ]
    assert await narrowed.outcome("members.list") == "SCOPE_MISSING"
    assert await narrowed.outcome("apiKeys.create", name="Wide", role="admin") == "CEILING_EXCEEDED"
    assert await narrowed.outcome("apiKeys.rotate", id=wide.id) == "CEILING_EXCEEDED"
    assert await (await enter(operator, admin, high, role="admin")).outcome("members.list") == "OK"

    for role, expected in [("admin", "partner"), ("member", "member")]:
        await admin.call("members.update", id=unraised.id, role=role)
        assert (await unraised.call("session.me"))["role"] == expected


async def test_a_portal_session_reaches_nothing_of_an_account(server, operator, admin, stranger, clock):
    owner = await join(admin)
    await join(stranger, email=owner.email)
    other = await enter(operator, stranger)
    accounts = server.runtime.database["accounts"]
    before = await accounts.find({"email": owner.email}).to_list(None), await owner.call("session.list")
    person = await enter(operator, admin, owner.email, role="admin")
    assert person.id == owner.id
    assert await person.organizations() == [admin.org]
    assert (await owner.call("session.me"))["portal"] is None

    real = {"organizationId": stranger.org, "id": before[1][0]["id"], "password": PASSWORD}
    guarded = {
        method["name"]: {
            each["name"]: real.get(each["name"], each["value"]) for each in method["examples"][0]["params"]
        }
        for method in build_document(load_procedures().values())["methods"]
        if method["x-session-only"] and not method["x-public"] and method["name"] != "session.me"
    }
    assert "session.switchOrganization" in guarded
    for seconds in (0, 301):
        clock.shift(seconds)
        outcomes = {name: await person.outcome(name, **params) for name, params in guarded.items()}
        assert outcomes == dict.fromkeys(guarded, "SESSION_REQUIRED")
    assert (await accounts.find({"email": owner.email}).to_list(None))[0] == before[0][0]
    assert {each["id"] for each in await owner.call("session.list")} == {each["id"] for each in before[1]}
    assert await other.outcome() == "OK"


async def test_links_invitations_and_cookies_keep_apart(operator, admin):
    email = new_email()
    invitation = await invite(admin, email=email)
    first, second = [await portal_link(operator, admin, email) for _ in range(2)]
    assert await visitor(admin).outcome("session.inspectInvite", token=token_of(first)) == DEAD
    assert (
        await visitor(admin).outcome("session.acceptInvite", token=token_of(first), password=PASSWORD) == DEAD
    )
    assert await visitor(admin).but(cookie=f"tenantrpc_session={token_of(first)}").outcome() == ENDED
    assert await use(visitor(admin), invitation) == DEAD

    people = [await visitor(admin).follow(url) for url in (second, first)]
    assert await use(visitor(admin), people[0].cookie.partition("=")[2]) == DEAD
    assert [await each.outcome() for each in people] == ["OK", "OK"]
    assert [each["signIn"] for each in (await admin.call("members.list"))["items"]] == ["invited"]
    assert (await visitor(admin).accept(invitation)).id == people[0].id


@pytest.mark.parametrize(
    "change", [{"active": False}, {"anonymous": True}, {"email": None}, "remove", "revoke"]
)
async def test_a_link_and_its_session_end_for_good_with_their_member_or_key(server, operator, admin, change):
    person = await enter(operator, admin)
    stream = await subscribe(person, "work.stream", {"seconds": 50})
    url = await portal_link(operator, admin, person.email)
    if change == "revoke":
        await operator_keys.revoke(server.runtime.database, operator.id)
    elif change == "remove":
        await admin.call("members.remove", id=person.id)
    else:
        await admin.call("members.update", id=person.id, **change)
        await admin.call("members.update", id=person.id, active=True, anonymous=False, email=person.email)
    assert await use(visitor(admin), url) == DEAD
    assert await person.outcome() == ENDED
    assert (await stream.finish()).outcome == ENDED


async def test_a_link_replaces_someone_elses_session_only_when_asked_to(operator, admin, stranger):
    for person in (await join(admin), await enter(operator, admin)):
        url, earlier = await portal_link(operator, stranger, person.email), person.but()
        from_afar = {"Origin": "https://example.com"}
        assert await use(person, url, replaceSession=True, headers=from_afar) == "ORIGIN_NOT_ALLOWED"
        assert await use(person, url) == "ALREADY_EXISTS"
        assert await person.organizations() == [admin.org]
        assert (await person.follow(url, replaceSession=True)).org == stranger.org
        assert await earlier.outcome() == ENDED


async def test_a_member_keeps_fifty_portal_sessions_beside_those_of_their_account(operator, admin):
    owner = await join(admin)
    waiting = await portal_link(operator, admin, owner.email)
    people = [await enter(operator, admin, owner.email) for _ in range(51)]
    assert [await each.outcome() for each in (owner, *people[:2])] == ["OK", ENDED, "OK"]
    assert await use(visitor(admin), waiting) == "OK"


async def test_a_link_is_refused_with_the_cause(operator):
    tenant = await operator.tenant_on(maxMembers=3)
    inactive, anonymous, known = new_email(), new_email(), new_email()
    await tenant.new_member(email=inactive, active=False)
    await tenant.new_member(email=anonymous, anonymous=True)
    await portal_link(operator, tenant, known)
    url = await portal_link(operator, tenant, known)

    async def refused(**fields):
        return await operator.refused("orgs.portalLink", **{"id": tenant.org, "email": known, **fields})

    assert "deactivated" in (await refused(email=inactive)).message
    assert "anonymous" in (await refused(email=anonymous)).message
    assert (await refused(email=new_email())).reason == "MEMBER_LIMIT_REACHED"
    assert [(await refused(id=each)).reason for each in ("org_unknown", "operator")] == ["NOT_FOUND"] * 2
    for address in (
        "javascript:alert(1)//https://example.com",
        "data:text/html,hello",
        "//example.com",
        "/account",
        "https:example.com",
        "https://",
        "https://[",
        " https://example.com",
        "https://example.com/\n",
        "https://example.com\\@example.org",
        "https://user:secret@example.com",
        "https://example.com/" + "a" * 2000,
    ):
        assert (await refused(returnUrl=address)).paths == [["returnUrl"]], address

    await operator.call("orgs.update", id=tenant.org, suspended=True)
    assert [(await refused()).reason, await use(visitor(tenant), url)] == ["ORG_SUSPENDED"] * 2
    await operator.call("orgs.update", id=tenant.org, suspended=False)
    assert await use(visitor(tenant), url) == "OK"


async def test_a_key_that_may_not_invite_cannot_raise_anyone_who_could_use_the_portal(operator, admin):
    narrow = await admin.new_key(role="admin", scopes=["members:read", "members:write"])
    keys_owner = await narrow.new_member(role="admin", email=new_email())
    person = await enter(operator, admin, email := new_email())
    for method, params in (
        ("update", {"id": person.id, "role": "admin"}),
        ("update", {"id": keys_owner, "email": new_email()}),
        ("create", {"name": "New", "email": new_email(), "role": "admin"}),
    ):
        assert await narrow.outcome(f"members.{method}", **params) == "CEILING_EXCEEDED"
    assert (await (await enter(operator, admin, email, role="admin")).call("session.me"))["role"] == "member"
    # With no email there is no way in.
    assert await narrow.outcome("members.update", id=await narrow.new_member(), role="admin") == "OK"


async def test_a_demoted_members_cookie_and_link_do_not_rise_again(operator, admin):
    await admin.new_member(role="admin")
    person = await enter(operator, admin, email := new_email(), role="admin")
    unused = await portal_link(operator, admin, email, role="admin")
    for role in ("member", "admin"):
        await admin.call("members.update", id=person.id, role=role)
    browsers = [
        person,
        await visitor(admin).follow(unused),
        await enter(operator, admin, email, role="admin"),
    ]
    assert [(await each.call("session.me"))["role"] for each in browsers] == ["member", "member", "admin"]


async def test_a_removed_admin_returns_with_the_role_for_new_members(operator, admin):
    await admin.new_member(role="admin")
    roles = {"role": "admin", "newMemberRole": "member"}
    removed = await admin.new_member(role="admin", email=(email := new_email()))
    assert (await (await enter(operator, admin, email, **roles)).call("session.me"))["role"] == "admin"
    await admin.call("members.remove", id=removed)
    assert (await (await enter(operator, admin, email, **roles)).call("session.me"))["role"] == "member"
    assert (email, "member") in await members_of(admin)


async def test_a_cookie_from_an_earlier_release_is_not_raised_by_a_narrow_key(server, operator, admin):
    narrow = await admin.new_key(role="admin", scopes=["members:read", "members:write"])
    await admin.new_member(role="admin")
    person = await enter(operator, admin, role="admin")
    # As release 0.1.0 leaves a demoted admin: the session keeps its bound, and the organization has no flag.
    database = server.runtime.database
    await database["organizations"].update_one({"_id": admin.org}, {"$unset": {"uses_portal": ""}})
    await database["members"].update_one({"_id": person.id}, {"$set": {"role": "member"}})
    assert await narrow.outcome("members.update", id=person.id, role="admin") == "CEILING_EXCEEDED"
