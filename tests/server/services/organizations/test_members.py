import asyncio

import pytest

from tests.support.people import invite, join, visitor


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"active": False}, "AUTH_OWNER_INACTIVE"), ({"anonymous": True}, "AUTH_ANONYMOUS_MEMBER")],
)
async def test_an_owners_state_reaches_their_keys_at_the_next_call(admin, change, reason):
    owner = await admin.new_member()
    key = await admin.new_key(ownerId=owner)
    assert await key.outcome() == "OK"
    await admin.call("members.update", id=owner, **change)
    assert await key.outcome() == reason
    await admin.call("members.update", id=owner, active=True, anonymous=False)
    assert await key.outcome() == "OK"


async def test_the_organizations_own_keys_outlive_whoever_made_them(admin):
    await admin.new_member(role="admin")
    maker = await admin.new_member(role="admin")
    personal = await admin.new_key(role="admin", scopes=["*"], ownerId=maker)
    inherited, shared = await personal.new_key(), await personal.new_key(ownerId=None)
    assert await admin.call("members.remove", id=maker) == {"removed": True}
    assert [await key.outcome() for key in (personal, inherited, shared)] == [
        *["AUTH_OWNER_INACTIVE"] * 2,
        "OK",
    ]
    await admin.call("apiKeys.update", id=inherited.id, ownerId=None)
    assert await inherited.outcome() == "OK"


async def test_demoting_an_owner_narrows_their_keys(admin):
    await admin.new_member(role="admin")
    owner = await admin.new_member(role="admin")
    key = await admin.new_key(role="admin", scopes=["*"], ownerId=owner)
    assert await key.outcome("members.list") == "OK"
    await admin.call("members.update", id=owner, role="member")
    identity = await key.call("auth.whoami")
    assert identity["role"] == "member"
    assert set(identity["scopes"]) == {"personas:read", "sources:read", "chat", "keys:read", "keys:write"}
    assert await key.outcome("members.list") == "SCOPE_MISSING"
    assert await key.outcome("persona.create", name="p") == "SCOPE_MISSING"
    assert await key.outcome("apiKeys.get", id=admin.id) == "NOT_FOUND"
    assert await key.outcome("apiKeys.create", name="k", role="admin") == "CEILING_EXCEEDED"


async def test_the_last_active_admin_stays(admin):
    last = await admin.new_member(role="admin")
    await admin.new_member(role="admin", active=False)
    assert await admin.outcome("members.remove", id=last) == "LAST_ADMIN"
    for change in ({"role": "partner"}, {"active": False}, {"anonymous": True}):
        assert await admin.outcome("members.update", id=last, **change) == "LAST_ADMIN"
    assert await admin.outcome("members.update", id=last, name="renamed") == "OK"


async def test_the_only_admin_who_can_sign_in_cannot_lock_themselves_out(admin):
    person, url = await join(admin), await invite(admin)
    await join(admin, "partner")
    assert await person.outcome("members.remove", id=person.id) == "LAST_ADMIN"
    for change in ({"role": "partner"}, {"active": False}, {"anonymous": True}):
        assert await person.outcome("members.update", id=person.id, **change) == "LAST_ADMIN"
    second = await visitor(admin).accept(url)
    assert await person.outcome("members.update", id=person.id, role="partner") == "OK"
    await admin.new_member(role="admin")
    assert await admin.outcome("members.remove", id=second.id) == "OK"


async def test_two_admins_cannot_be_removed_at_once(serve, mongo_url):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    one, two = await admin.new_member(role="admin"), await admin.new_member(role="admin")
    outcomes = await asyncio.gather(
        admin.outcome("members.remove", id=one), admin.but(url=second.url).outcome("members.remove", id=two)
    )
    assert sorted(outcomes) == ["LAST_ADMIN", "OK"]


async def test_an_email_is_unique_within_its_organization_only(admin, stranger):
    await admin.new_member(email=" Ops@Example.com")
    assert await admin.outcome("members.create", name="twin", email="ops@example.com") == "ALREADY_EXISTS"
    assert await stranger.outcome("members.create", name="twin", email="ops@example.com") == "OK"
    # The second is short enough until it is put in lower case.
    for bad in ("nobody", "\u0130" * 130 + "@example.com"):
        assert await admin.outcome("members.create", name="bad", email=bad) == "INVALID_INPUT"


async def test_members_are_listed_in_pages(admin):
    ids = [await admin.new_member() for _ in range(4)]
    first = await admin.call("members.list", limit=2)
    second = await admin.call("members.list", limit=2, cursor=first["nextCursor"])
    assert [member["id"] for member in first["items"] + second["items"]] == ids
    assert second["nextCursor"] is None
