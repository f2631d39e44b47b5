import pytest

MANAGE = ["keys:read", "keys:write"]


@pytest.fixture
def server(shared_server):
    return shared_server


@pytest.fixture
async def narrow(admin):
    """A partner's key that is bounded in every way."""
    await admin.call("organization.update", maxKeysPerOwner=50, maxKeysPerPersona=50)
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    return await admin.new_key(
        role="partner",
        scopes=[*MANAGE, "chat"],
        environment="test",
        ownerId=await admin.new_member(role="admin"),
        personaId=await tester.new_persona(),
        expiresAt="2099-01-01T00:00:00Z",
        allowedIps=["127.0.0.0/25", "127.0.0.128/25"],
        rateLimitMax=100,
        quota={"max": 500, "period": "day"},
    )


WIDER = [
    {"scopes": ["personas:read"]},
    {"scopes": ["invoices:read"]},
    {"scopes": ["*"]},
    {"personaId": None},
    {"expiresAt": None},
    {"expiresAt": "2099-01-01T00:00:01Z"},
    {"allowedIps": []},
    {"allowedIps": ["127.0.0.0/23"]},
    {"allowedIps": ["127.0.0.1", "::1"]},
    {"ownerId": None},
    {"rateLimitMax": 101},
    {"rateLimitEnabled": False},
    {"rateLimitTimeWindow": 60_000},
    {"quota": None, "rateLimitMax": 100},
    {"quota": {"max": 501, "period": "day"}},
    {"quota": {"max": 500, "period": "day", "appliesTo": "chat"}},
]


async def test_no_key_is_made_or_changed_to_be_wider_than_the_caller(narrow):
    child = await narrow.new_key()
    for wider in [*WIDER, {"role": "admin"}, {"environment": "live"}]:
        assert await narrow.outcome("apiKeys.create", name="wide", **wider) == "CEILING_EXCEEDED", wider
    for wider in WIDER:
        for target in (child, narrow):
            assert await narrow.outcome("apiKeys.update", id=target.id, **wider) == "CEILING_EXCEEDED", wider


async def test_what_is_left_out_comes_from_the_caller(narrow):
    child = (await narrow.new_key()).record
    inherited = ["environment", "ownerId", "personaId", "expiresAt", "allowedIps", "rateLimitMax", "quota"]
    assert [child[name] for name in inherited] == [narrow.record[name] for name in inherited]
    assert (child["role"], child["scopes"]) == ("member", ["chat"])


async def test_a_narrower_key_is_allowed(narrow):
    child = await narrow.new_key(
        allowedIps=["127.0.0.0/24"],
        rateLimitMax=1,
        rateLimitTimeWindow=60_000,
        expiresAt="2098-01-01T00:00:00Z",
    )
    assert await child.outcome() == "OK"


@pytest.mark.parametrize("method", ["update", "rotate", "finishRotation", "resetLimits"])
async def test_a_wider_key_cannot_be_taken_over(admin, method):
    limited_admin = await admin.new_key(role="admin", scopes=MANAGE)
    assert await limited_admin.outcome(f"apiKeys.{method}", id=admin.id) == "CEILING_EXCEEDED"


async def test_only_an_admin_refills_limits(narrow):
    assert await narrow.outcome("apiKeys.resetLimits", id=narrow.id) == "CEILING_EXCEEDED"
    for swap in ({"rateLimitTimeWindow": 3_601_000}, {"rateLimitStrategy": "moving-window"}):
        assert await narrow.outcome("apiKeys.update", id=narrow.id, **swap) == "CEILING_EXCEEDED"
    assert await narrow.outcome("apiKeys.update", id=narrow.id, rateLimitMax=50) == "OK"


async def test_a_member_manages_only_its_owners_keys(admin):
    owner, colleague = await admin.new_member(), await admin.new_member()
    own = await admin.new_key(ownerId=owner, scopes=MANAGE)
    sibling, foreign = await admin.new_key(ownerId=owner), await admin.new_key(ownerId=colleague)
    assert [key["id"] for key in await own.call("apiKeys.list")] == [own.id, sibling.id]
    for method in ("get", "update", "rotate", "revoke"):
        assert await own.outcome(f"apiKeys.{method}", id=foreign.id) == "NOT_FOUND"
    assert await own.outcome("apiKeys.create", name="gift", ownerId=colleague) == "CEILING_EXCEEDED"


async def test_an_ownerless_key_that_is_not_admin_manages_only_itself(admin):
    key, other = await admin.new_key(role="partner", scopes=MANAGE), await admin.new_key()
    assert [each["id"] for each in await key.call("apiKeys.list")] == [key.id]
    assert await key.outcome("apiKeys.revoke", id=other.id) == "NOT_FOUND"
    assert await key.outcome("apiKeys.create", name="child") == "CEILING_EXCEEDED"
    assert await key.outcome("apiKeys.rotate", id=key.id) == "OK"


async def test_a_key_has_no_higher_role_than_its_owner(admin):
    member = await admin.new_member(role="partner")
    assert await admin.outcome("apiKeys.create", name="k", role="admin", ownerId=member) == "CEILING_EXCEEDED"


async def test_a_test_key_reaches_only_test_data(admin):
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    live, test = await admin.new_persona(), await tester.new_persona()
    assert [each["id"] for each in (await tester.call("persona.list"))["items"]] == [test]
    assert [each["id"] for each in (await admin.call("persona.list"))["items"]] == [live]
    assert [key["id"] for key in await tester.call("apiKeys.list")] == [tester.id]
    assert {event["environment"] for event in (await tester.call("audit.list"))["items"]} == {"test"}
    assert {row["keyId"] for row in (await tester.call("usage.get"))["items"]} == {tester.id}
    assert await tester.outcome("members.list") == "SCOPE_MISSING"
    assert await tester.outcome("members.create", name="m") == "SCOPE_MISSING"
    assert await tester.outcome("organization.update", name="n") == "SCOPE_MISSING"
