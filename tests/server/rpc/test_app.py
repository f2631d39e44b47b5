import copy
import json
import re

import pytest

from server.settings import SetupError
from tenantrpc.loader.registry import load_api
from tests.support import shop
from tests.support.node import run_node
from tests.support.pages import app_file
from tests.support.people import BEHIND_PROXY, join, visitor
from tests.support.streams import subscribe


@pytest.fixture
async def server(serve):
    return await serve(procedures=shop.__file__, **BEHIND_PROXY)


async def test_the_document_is_the_apps_own(server, admin, tmp_path):
    document = await admin.call("rpc.discover")
    assert (document["info"]["title"], document["info"]["version"]) == ("Corner Shop", "1.2.0")
    assert {method["tags"][0]["name"] for method in document["methods"]} == {
        "apiKeys",
        "auth",
        "members",
        "usage",
        "orders",
        "orders.lines",
        "chat",
        "organization",
    }
    assert document["components"]["errors"]["Conflict"]["data"]["reasons"]["SOLD_OUT"]["httpStatus"] == 409
    assert not {"Persona", "ChatSession", "AuditEvent", "Me"} & document["components"]["schemas"].keys()
    for text in map(json.dumps, (document, server.runtime.operator_api.document)):
        assert not any(name in text for name in ("personaId", "monthlyMessageLimit", "MODEL_FAILED"))
    assert server.runtime.operator_api.document["info"]["title"] == "Corner Shop operator"
    (tmp_path / "openrpc.json").write_text(json.dumps(document))
    assert (
        await run_node("parse-openrpc.mjs", tmp_path / "openrpc.json")
        == f"{len(document['methods'])} methods\n"
    )


async def test_what_only_a_left_out_namespace_uses_is_not_described_and_is_still_sent(serve, tmp_path):
    server = await serve(
        procedures=app_file(tmp_path, builtins=["organization", "usage", "audit", "webhooks"])
    )
    admin = await server.new_organization()
    document, events = await admin.call("rpc.discover"), await admin.call("webhooks.eventTypes")
    of_chat = r"chat|persona|\bsources?\b|promptTokens|messagesLeft|MessageLimit|\bmodel\b"
    of_others = r"key\.imported|member\.removed"
    assert re.findall(f"{of_chat}|{of_others}", json.dumps([document, events]), re.IGNORECASE) == []
    assert {"key.expiring", "member.signedIn"} < {each["type"] for each in events}
    assert "messagesLeft" in await admin.call("organization.allowance")


async def test_what_is_left_out_is_not_served_and_the_dashboard_still_signs_in(admin):
    person = await join(admin, role="member")
    for name in ("persona.list", "chat.listSessions", "audit.list", "organization.update"):
        assert [await admin.outcome(name), await person.outcome(name)] == ["METHOD_NOT_FOUND"] * 2
    assert [await admin.outcome(name) for name in ("session.me", "organization.allowance")] == [
        "METHOD_NOT_FOUND"
    ] * 2
    dashboard = {"X-Dashboard": "1"}
    assert [
        await admin.call("organization.get", headers=dashboard),
        await person.call("organization.get"),
    ] == ["ours"] * 2
    assert (await person.call("organization.get", headers=dashboard))["id"] == admin.org
    assert (await person.call("session.me"))["scopesByRole"] == {"member": ["keys:read", "keys:write"]}


async def test_a_member_makes_a_key_for_the_product_within_the_member_scopes(admin):
    person = await join(admin, role="member")
    made = await person.call("apiKeys.create", name="Mine", metadata={"seat": 4})
    assert made["scopes"] == ["orders:read"]
    assert await admin.but(key=made["key"]).call("orders.caller") == {
        "key": {"seat": 4},
        "organization": {},
        "writes": False,
    }
    assert await person.outcome("orders.caller") == "OK"
    assert await person.outcome("orders.lines.add", item="tea") == "SCOPE_MISSING"
    assert await person.outcome("apiKeys.create", name="Wider", scopes=["orders:write"]) == "CEILING_EXCEEDED"


async def test_a_misspelt_scope_is_caught_and_an_old_one_stays_editable(serve, operator, admin):
    for refused, path in [
        (
            await admin.refused("apiKeys.create", name="Typo", scopes=["orders:read", "order:write"]),
            ["scopes", 1],
        ),
        (
            await admin.refused(
                "apiKeys.import", keys=[{"name": "Typo", "hash": "5e" * 32, "scopes": ["order:write"]}]
            ),
            ["keys", 0, "scopes", 0],
        ),
        (
            await operator.refused("plans.set", id="typo", limits={"scopes": ["order:write"]}),
            ["limits", "scopes", 0],
        ),
    ]:
        assert (refused.paths, "Did you mean orders:write?" in refused.message) == ([path], True)
    assert await admin.outcome("apiKeys.create", name="Gone", scopes=["personas:read"]) == "INVALID_INPUT"
    old = await admin.but(url=(await serve()).url).new_key(scopes=["legacy", "chat"])
    await admin.call("apiKeys.update", id=old.id, scopes=["legacy", "orders:read"])


async def test_an_apps_reason_reaches_every_route_and_its_5xx_is_refunded(operator):
    admin = await operator.new_tenant(plan=await operator.new_plan(prepaid=True), metadata={"tier": "gold"})
    await operator.grant(admin, 10)
    refused = await admin.refused("orders.lines.add", item="gold")
    assert (refused.code, refused.reason, refused.message) == (
        -32009,
        shop.SOLD_OUT,
        "That is sold out. Order something else.",
    )
    assert refused.data.items() >= {"code": "CONFLICT", "httpStatus": 409, "item": "GOLD"}.items()
    response = await admin.post({"item": "gold"}, "/trpc/orders.lines.add")
    assert (response.status, (await response.json())["error"]["data"]["reason"]) == (409, "SOLD_OUT")
    assert await admin.outcome("orders.lines.add", item="silk") == "SUPPLIER_AWAY"
    assert await operator.balance(admin) == 8
    assert "SOLD_OUT" in {item["outcome"] for item in (await admin.call("usage.get"))["items"]}
    assert (await admin.call("orders.caller"))["organization"] == {"tier": "gold"}
    assert copy.deepcopy(shop.SOLD_OUT).kind == shop.SOLD_OUT.kind


async def test_middleware_wraps_the_apps_procedures_in_order_and_the_lifespan_the_server(server, admin):
    state = server.runtime.app_state
    await admin.call("auth.whoami")
    assert await admin.call("orders.lines.add", item="tea") == {"item": "TEA"}
    assert state == {"trail": ["app orders.lines.add", "router orders.lines.add"], "is_open": True}
    streams = [await subscribe(admin, "orders.lines.follow", {"item": item}) for item in ("tea", "forbidden")]
    assert [((await each.finish()).events, each.outcome) for each in streams] == [
        ([{"item": "TEA"}], "OK"),
        ([], "SOLD_OUT"),
    ]
    await server.stop()
    assert not state["is_open"]


async def test_a_limit_on_a_namespace_counts_those_inside_it(admin):
    def window(target):
        return {"extraWindows": [{"max": 1, "timeWindow": 60_000, "appliesTo": target}]}

    key = await admin.new_key(scopes=["orders:write"], **window("orders"))
    assert [await key.outcome("orders.lines.add", item="tea") for _ in range(2)] == [
        "OK",
        "RATE_LIMIT_EXCEEDED",
    ]
    maker = await admin.new_key(
        scopes=["keys:write"], ownerId=await admin.new_member(), **window("orders.lines.add")
    )
    outcomes = [
        await maker.outcome("apiKeys.create", name="Child", **window(each))
        for each in ("orders", "orders.caller")
    ]
    assert outcomes == ["OK", "CEILING_EXCEEDED"]


async def test_a_public_procedure_is_limited_for_each_address(admin):
    first, second = visitor(admin), visitor(admin)
    assert [await each.outcome("chat.hours") for each in (first, first, second)] == ["OK"] * 3
    refused = await first.refused("chat.hours")
    assert (refused.status, refused.headers["X-RateLimit-Limit"], "Retry-After" in refused.headers) == (
        429,
        "2",
        True,
    )


def declaring(router, name, options="scope=None"):
    return f"@{router}.query({name!r}, {options})\nasync def handler(ctx: Context) -> int: ...\n"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("App(title='')", "line 3: The App's title"),
        ("App(version='one')", "Write one like '1.2.0'"),
        ("App(builtins='apiKeys')", "builtins must be a list"),
        ("app = App(builtins=['apikeys'])", "'apikeys', which is not built in"),
        ("App(scopes=['a'])", "must be a dict"),
        ("App(default_scopes=['*'])", "has the scope '\\*'"),
        ("App(member_scopes=['audit:read'])", "roles already govern"),
        ("App(middleware=[lambda ctx, params, call_next: None])", "async def timed"),
        ("App(lifespan=3)", "must be a function"),
        ("a, b = App(), App()", "has 2 Apps"),
        ("app = App(scopes={'a:read': ''}, member_scopes=['a:raed'])", "Did you mean a:read"),
        (
            "app = App(scopes={'a:read': ''})\n" + declaring("r", "x", "scope='a:raed'"),
            "line 4: There is no scope a:raed",
        ),
        ("Reason('NOT_FOUND', code='CONFLICT', message='No.')", "is built in"),
        ("Reason('closed', code='CONFLICT', message='No.')", "cannot be a reason's name"),
        ("Reason('CLOSED', code='TEAPOT', message='No.')", "Use one of: BAD_REQUEST"),
        (declaring("r", "x", "scope=None, errors=['CLOSED']"), "unknown error reasons: CLOSED"),
        (
            "".join(
                declaring("r", name, f"scope=None, errors=[Reason('NO', code='CONFLICT', message={name!r})]")
                for name in "xy"
            ),
            "another reason named NO",
        ),
        (
            "s = Router('r.x')\n" + declaring("r", "x") + declaring("s", "y"),
            "r.x is both a procedure and a namespace",
        ),
        ("s = Router('chat.rooms')\n" + declaring("s", "y"), "'chat' is built in"),
        ("Router('r..x')", "cannot be a namespace"),
        (declaring("r", "x", "scope=None, address_limit=(1, 60)"), "for public procedures"),
        (declaring("r", "x", "scope=None, public=True, address_limit='1/m'"), "10 calls in 60 seconds"),
    ],
)
def test_a_mistake_in_an_app_stops_the_start_and_names_its_cause(tmp_path, source, message):
    file = tmp_path / "app.py"
    file.write_text(f"from tenantrpc import App, Context, Reason, Router\nr = Router('r')\n{source}")
    with pytest.raises(SetupError, match=message):
        load_api(str(file))
