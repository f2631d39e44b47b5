import asyncio
import secrets

from server.services.operator import tenants
from tests.support.api import Client


async def test_a_sign_up_that_is_repeated_on_two_servers_makes_one_organization(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url) for _ in range(2)]
    operator, customer = await servers[0].new_operator(), secrets.token_hex(8)
    made = await asyncio.gather(
        *(
            operator.but(url=each.url).call("orgs.create", name="Acme", externalId=customer)
            for each in servers * 5
        )
    )
    assert len({each["id"] for each in made}) == 1
    assert sum(each["key"] is not None for each in made) == 1
    assert (await operator.call("orgs.get", externalId=customer))["id"] == made[0]["id"]


async def test_organizations_are_found_filtered_and_paged(operator):
    plan, word = await operator.new_plan(), secrets.token_hex(4)
    ids = [(await operator.new_tenant(name=f"Shop (.{word}) {number}", plan=plan)).org for number in range(3)]
    await operator.new_tenant(name=f"Shop x{word}")
    first = await operator.call("orgs.list", plan=plan, limit=2)
    rest = await operator.call("orgs.list", plan=plan, cursor=first["nextCursor"])
    assert ([each["id"] for each in first["items"] + rest["items"]], rest["nextCursor"]) == (ids, None)
    assert [
        each["id"] for each in (await operator.call("orgs.list", search=f"(.{word.upper()}"))["items"]
    ] == ids
    assert (
        await operator.outcome("orgs.get")
        == await operator.outcome("orgs.get", id="a", externalId="b")
        == "INVALID_INPUT"
    )
    assert await operator.outcome("orgs.get", externalId=word) == "NOT_FOUND"
    assert await operator.outcome("orgs.create", name="Acme", plan="unknown") == "NOT_FOUND"


async def test_the_default_plan_goes_to_new_organizations_only(serve, cleared_mongo_url):
    server = await serve(mongo_url=cleared_mongo_url)
    operator, old = await server.new_operator(), await server.new_organization()
    await operator.call("plans.set", id="trial", limits={}, isDefault=True)
    await operator.call("plans.set", id="free", limits={}, isDefault=True)
    await operator.call("plans.set", id="free", limits={"maxKeys": 2})
    assert [(each["id"], each["isDefault"]) for each in await operator.call("plans.list")] == [
        ("free", True),
        ("trial", False),
    ]
    by_command = await tenants.create_organization(server.runtime.database, "Acme")
    ids = [
        old.org,
        by_command.organization_id,
        (await operator.new_tenant()).org,
        (await operator.new_tenant(plan=None)).org,
    ]
    assert [(await operator.call("orgs.get", id=each))["plan"] for each in ids] == [
        None,
        "free",
        "free",
        None,
    ]


async def test_a_plan_in_use_cannot_be_deleted_even_in_a_race(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url) for _ in range(2)]
    operator, admin = await servers[0].new_operator(), await servers[0].new_organization()
    for _ in range(3):
        plan = await operator.new_plan()
        outcomes = await asyncio.gather(
            operator.outcome("orgs.update", id=admin.org, plan=plan),
            operator.but(url=servers[1].url).outcome("plans.delete", id=plan),
        )
        assert outcomes in (["OK", "PLAN_IN_USE"], ["NOT_FOUND", "OK"])


async def test_every_change_is_audited_and_the_operators_notes_stay_hidden(operator):
    plan = await operator.new_plan(maxKeys=3)
    admin = await operator.new_tenant(externalId=f"secret-{plan}", metadata={"note": "secret"})
    changes = {"name": "Acme", "plan": plan, "limits": {"maxKeys": 4}, "metadata": {"$note": "secret"}}
    updated = await operator.call("orgs.update", id=admin.org, **changes, suspended=True)
    assert (updated["limits"]["maxKeys"], updated["overridden"], updated["metadata"]) == (
        4,
        ["maxKeys"],
        {"$note": "secret"},
    )
    await operator.grant(admin, 5)
    await operator.call("orgs.update", id=admin.org, plan=None, suspended=False)
    await operator.call("plans.set", id=plan, limits={"maxKeys": 9})
    await operator.call("plans.delete", id=plan)

    events = (await operator.call("audit.list", actorId=operator.id))["items"][::-1]
    assert [(each["action"], each["organizationId"]) for each in events] == [
        ("plan.created", None),
        *(
            (action, admin.org)
            for action in (
                "organization.created",
                "organization.annotated",
                "key.created",
                "organization.updated",
                "organization.suspended",
                "organization.annotated",
                "organization.planChanged",
                "credits.granted",
                "organization.resumed",
                "organization.planChanged",
            )
        ),
        ("plan.updated", None),
        ("plan.deleted", None),
    ]
    assert events[-2]["changes"] == {"maxKeys": {"before": 3, "after": 9}}
    (own,) = (await operator.call("audit.list", targetId=operator.id))["items"]
    assert (own["action"], own["changes"]["role"]["after"]) == ("key.created", "operator")
    seen = str(
        [await admin.call(name) for name in ("audit.list", "organization.get", "organization.allowance")]
    )
    assert "credits.granted" in seen
    assert "secret" not in seen


async def test_the_first_key_takes_settings(operator):
    made = await operator.call("orgs.create", name="Large", key={"name": "First", "rateLimitEnabled": False})
    admin = Client(operator.http, operator.url, made["id"], made["key"], made["keyId"])
    await admin.call("work.one", units=5000)
    key = await admin.call("apiKeys.get", id=admin.id)
    assert (key["name"], key["role"], key["scopes"]) == ("First", "admin", ["*"])
    for settings, path in [
        ({"ownerId": "mem_1"}, ["ownerId"]),
        ({"expiresAt": "2001-01-01T00:00:00Z"}, ["expiresAt"]),
        ({"quota": {"max": 1, "period": "day", "appliesTo": "wrok"}}, ["quota", "appliesTo"]),
    ]:
        assert (await operator.refused("orgs.create", name="Wrong", key=settings)).paths == [["key", *path]]
