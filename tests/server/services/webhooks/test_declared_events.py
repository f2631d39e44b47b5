"""An app that declares its events: their names, their data, their scopes and their documents."""

import jsonschema
import pytest
from openapi_spec_validator import validate

from server.settings import SetupError
from tenantrpc.loader.registry import load_api
from tests.support.webhooks import LOOPBACK, deliveries, settled

APP = """
from datetime import datetime
from typing import Any, Callable
from pydantic import BaseModel, RootModel
from tenantrpc import App, Context, Event, Router

class Moved(BaseModel):
    "A shipment moved."
    city: str
    at: datetime

class Stored(Moved):
    margin: int

class Odd(BaseModel):
    call: Callable[[], int]

class Emission(BaseModel):
    type: str = "shipment.moved"
    data: dict[str, Any] | None = None

shipments = Router("shipments")

@shipments.mutation("emit", scope=None)
async def emit(ctx: Context, params: Emission) -> None:
    stored = Stored(city="Oslo", at="2030-01-31T09:00:00Z", margin=3)
    await ctx.emit(params.type, params.data or stored)

MOVED = Event("shipment.moved", Moved, scope="shipments:read")
BILLED = Event("shipment.billed", Moved, scope="bills:read")
OPEN = Event("depot.opened", Moved, scope=None, description="A depot opened.")
"""
HOOKS = ["org:write", "audit:read"]
MISSING = "SCOPE_MISSING"


@pytest.fixture
def app_with(tmp_path):
    def write(events):
        path = tmp_path / f"app{len(list(tmp_path.glob('app*')))}.py"
        scopes = {"shipments:read": "", "bills:read": ""}
        path.write_text(f"{APP}\napp = App(scopes={scopes}, events={events})")
        return str(path)

    return write


@pytest.fixture
async def server(serve, app_with):
    return await serve(**LOOPBACK, procedures=app_with("[MOVED, OPEN]"))


async def test_names_and_data_are_checked_and_documented(server, admin, receiver, caplog):
    for name, meant in [("shipment.movd", "shipment.moved"), ("shipments.*", "shipment.*")]:
        refusal = await admin.refused("webhooks.create", url=receiver.url, events=[name])
        assert f"Did you mean {meant}?" in refusal.message
    assert await admin.outcome("webhooks.create", url=receiver.url, events=["zebra"]) == "INVALID_INPUT"
    assert (await admin.call("webhooks.eventTypes"))[:2] == [
        {"type": "shipment.moved", "description": "A shipment moved.", "scope": "shipments:read"},
        {"type": "depot.opened", "description": "A depot opened.", "scope": None},
    ]

    assert await admin.outcome("shipments.emit", type="shipment.movd") == "INTERNAL"
    assert await admin.outcome("shipments.emit", data={"city": "Oslo", "at": "private"}) == "INTERNAL"
    assert "Did you mean shipment.moved?" in caplog.text and "does not fit Moved: at (" in caplog.text
    await receiver.subscribe(admin, "shipment.*")
    data = {"city": "Oslo", "at": "2030-01-31T09:00:00Z"}
    await admin.call("shipments.emit")
    await admin.call("shipments.emit", data=data | {"margin": 3})
    await settled(server)
    assert [body["data"] for body in receiver.bodies] == [data, data]

    async with server.http.get(f"{server.url}/openapi.json") as reply:
        openapi = await reply.json()
    validate(openapi)
    posted = openapi["webhooks"]["shipment.moved"]["post"]["requestBody"]["content"]["application/json"]
    openrpc = await admin.call("rpc.discover")
    for described, document in [(posted, openapi), (openrpc["x-events"][0], openrpc)]:
        schema = jsonschema.Draft202012Validator(described["schema"] | {"components": document["components"]})
        assert schema.is_valid(receiver.bodies[0]) and not schema.is_valid(receiver.bodies[0] | {"data": {}})


async def test_a_key_without_the_scope_has_no_way_to_the_records(server, admin, receiver):
    narrow = await admin.new_key(role="admin", scopes=HOOKS, rateLimitEnabled=False)
    reader = await admin.new_key(role="admin", scopes=[*HOOKS, "shipments:read"])
    for events in (None, ["*"], ["shipment.*"], ["key.*", "shipment.moved"]):
        refusal = await narrow.refused("webhooks.create", url=receiver.url, events=events)
        assert "Subscribing to shipment.moved needs the scope shipments:read" in refusal.message
    own = await receiver.subscribe(narrow, "depot.*")
    assert await narrow.outcome("webhooks.update", id=own["id"], events=None) == MISSING

    webhook = await receiver.subscribe(reader, "shipment.*", "depot.*")
    await admin.call("shipments.emit")
    await settled(server)
    (moved,) = await deliveries(reader, webhook)
    elsewhere = {"url": f"{receiver.url}/elsewhere"}

    async def outcome(verb, **params):
        return await narrow.outcome(f"webhooks.{verb}", id=webhook["id"], **params)

    for verb in ("deliveries", "redeliver", "rotateSecret", "test"):
        assert await outcome(verb) == MISSING
    for change in (elsewhere, {"events": ["depot.*"]}, {"includeTestEvents": True, "enabled": False}):
        assert await outcome("update", **change) == MISSING
    assert [await outcome("update", enabled=each) for each in (False, True)] == ["OK", MISSING]

    # The log outlasts the subscription.
    await reader.call("webhooks.update", id=webhook["id"], events=["depot.*"], enabled=True)
    assert await deliveries(narrow, webhook) == []
    assert await outcome("redeliver", deliveryId=moved["id"]) == MISSING
    assert await outcome("update", **elsewhere) == MISSING
    assert [await outcome("test"), await outcome("delete")] == ["OK", "OK"]


async def test_a_later_event_goes_only_where_its_scope_was_held(serve, app_with, receiver):
    async def emitted(server, client):
        receiver.requests.clear()
        await client.call("shipments.emit", type="shipment.billed")
        await settled(server)
        return sorted(each.path.removeprefix("/hook/") for each in receiver.requests)

    before, first, second = [
        await serve(**LOOPBACK, procedures=app_with(events))
        for events in ("[]", "[MOVED]", "[MOVED, BILLED]")
    ]
    admin = await second.new_organization()
    key = await admin.new_key(role="admin", scopes=[*HOOKS, "shipments:read"])
    for path, client, server in [("old", key, before), ("admin", admin, first), ("key", key, first)]:
        made = await receiver.subscribe(
            client.but(url=server.url), "shipment.*", url=f"{receiver.url}/{path}"
        )
    assert await emitted(second, admin) == ["admin", "old"]
    assert await deliveries(key, made) == []
    await admin.call("webhooks.update", id=made["id"], events=["shipment.*"])
    assert await emitted(second, admin) == ["admin", "key", "old"]


async def test_a_plan_without_the_scope_withholds_it_from_all_but_the_operator(
    server, operator, receiver, new_receiver
):
    tenant, staff = await operator.tenant_on(scopes=["bills:read"]), await new_receiver()
    refusal = await tenant.refused("webhooks.create", url=receiver.url, events=["shipment.moved"])
    assert "plan does not include it" in refusal.message
    webhook = await receiver.subscribe(tenant)
    scoped = await server.new_operator(scopes=["webhooks:write", "audit:read", "tenant-data:read"])
    await staff.subscribe(scoped, "shipment.*")
    await operator.acting_in(tenant).call("shipments.emit")
    await tenant.call("shipments.emit", type="depot.opened")
    await settled(server)
    assert (receiver.types, staff.types) == (["depot.opened"], ["shipment.moved"])
    assert [each["type"] for each in await deliveries(tenant, webhook)] == ["depot.opened"]


def test_a_bad_declaration_stops_the_start(app_with):
    for events, words in [
        ("MOVED", "must be a list"),
        ("['shipment.moved']", "must be a list"),
        ("[MOVED, MOVED]", "shipment.moved twice"),
        ("[Event('shipment.*', Moved, scope=None)]", "Write one like 'shipment.moved'"),
        ("[Event('key.created', Moved, scope=None)]", "is built in"),
        ("[Event('a.b', dict, scope=None)]", "pydantic model"),
        ("[Event('a.b', RootModel[int], scope=None)]", "pydantic model"),
        ("[Event('a.b', Moved)]", "'scope'"),
        ("[Event('a.b', Moved, scope='*')]", "Write one like 'shipments:read'"),
        ("[Event('a.b', Moved, scope='shipment:read')]", "Did you mean shipments:read"),
        ("[Event('a.b', Odd, scope=None)]", "event a.b: Odd.call"),
    ]:
        with pytest.raises(SetupError, match=words):
            load_api(app_with(events))
