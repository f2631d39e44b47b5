"""An app's own events, and an app that has its own `webhooks`."""

from datetime import UTC, datetime

import pytest
from pydantic import BaseModel

import tenantrpc.testing
from server.events.event import from_app
from tenantrpc.loader.registry import load_api
from tests.support.webhooks import LOOPBACK, settled

APP = """
from pydantic import BaseModel
from pymongo.errors import OperationFailure
from tenantrpc import ApiError, Context, Router

tickets = Router("tickets")
runs = []

class Closing(BaseModel):
    fails: bool = False
    conflicts: int = 0

@tickets.mutation("close", scope=None, atomic=True)
async def close(ctx: Context, params: Closing) -> int:
    runs.append(ctx.request_id)
    run = runs.count(ctx.request_id)
    await ctx.emit("ticket.closed", {"run": run})
    if run <= params.conflicts:
        conflict = OperationFailure("conflict", 112, {"errorLabels": ["TransientTransactionError"]})
        ctx.app_store.transaction.failure = conflict
    if params.fails:
        raise ApiError("NOT_FOUND")
    return run

@tickets.mutation("note", scope=None)
async def note(ctx: Context) -> None:
    await ctx.emit("ticket.noted", {})
    raise ApiError("NOT_FOUND")
"""
OWN_WEBHOOKS = """
from tenantrpc import Context, Router

webhooks = Router("webhooks.incoming")

@webhooks.query("list", scope=None)
async def mine(ctx: Context) -> str:
    return "the app's"
"""


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return str(tmp_path / "app.py")


@pytest.fixture
async def server(serve, app):
    return await serve(**LOOPBACK, procedures=app)


async def test_an_atomic_mutations_event_is_sent_once_or_not_at_all(server, admin, stranger, receiver):
    await admin.call("tickets.close")
    webhook = await receiver.subscribe(admin, "ticket.*")
    await stranger.call("tickets.close")
    assert await admin.outcome("tickets.close", fails=True) == "NOT_FOUND"
    assert await admin.call("tickets.close", conflicts=2) == 3
    await settled(server)
    (body,) = [each.verify(webhook["secret"]) for each in receiver.requests]
    assert body == {"type": "ticket.closed", "organizationId": admin.org, "data": {"run": 3}} | {
        "timestamp": body["timestamp"]
    }


async def test_a_plain_mutations_event_stands_and_the_operator_gets_it(server, admin, operator, receiver):
    await receiver.subscribe(operator, "ticket.noted")
    assert await admin.outcome("tickets.note") == "NOT_FOUND"
    assert (await receiver.wait_for())[0].body["organizationId"] == admin.org


async def test_a_test_keys_event_goes_only_where_it_was_asked_for(server, admin, receiver, new_receiver):
    staging = await new_receiver()
    await receiver.subscribe(admin, "ticket.closed")
    await staging.subscribe(admin, "ticket.closed", includeTestEvents=True)
    await (await admin.new_key(environment="test")).call("tickets.close")
    await settled(server)
    assert not receiver.requests
    assert [body["environment"] for body in staging.bodies] == ["test"]


async def test_an_apps_type_can_be_asked_for_though_it_looks_like_a_built_in_one(admin, receiver):
    await receiver.subscribe(admin, "members.created", "credit.granted", "organizations.updated")
    refusal = await admin.refused("webhooks.create", url=receiver.url, events=["key.revokd"])
    assert "Did you mean key.revoked?" in refusal.message


def test_emit_takes_models_and_refuses_what_it_cannot_send():
    class Ticket(BaseModel):
        at: datetime
        score: float

    ticket = Ticket(at=datetime(2030, 1, 31, tzinfo=UTC), score=float("nan"))
    assert '"data":{"at":"2030-01-31T00:00:00Z","score":null}' in from_app("o", "live", "a.b", ticket).body()
    for name, payload, words in [
        ("key.revoked", {}, "built in"),
        ("two words", {}, "event type such as"),
        ("ticket.*", {}, "event type such as"),
        ("a.b", [1], "model or a dict"),
        ("a.b", {"a": object()}, "cannot be written as JSON"),
        ("a.b", {"a": "x" * 70_000}, "over 64 KiB"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            from_app("o", "live", name, payload)


async def test_the_built_in_namespace_is_overridden_by_an_apps(serve, tmp_path, caplog):
    (tmp_path / "own.py").write_text(OWN_WEBHOOKS)
    server = await serve(procedures=str(tmp_path / "own.py"))
    admin = await server.new_organization()
    assert await admin.call("webhooks.incoming.list") == "the app's"
    assert await admin.outcome("webhooks.list") == "METHOD_NOT_FOUND"
    assert "webhooks" not in server.runtime.api.built_in_namespaces
    assert await (await server.new_operator()).call("webhooks.list") == []
    # A start loads the app more than once.
    load_api(str(tmp_path / "own.py"))
    assert caplog.text.count("the app has its own namespace 'webhooks'") == 1


async def test_an_apps_tests_can_read_its_events(app):
    async with tenantrpc.testing.serve(app) as server:
        acme = await server.tenant()
        async with acme.webhook("ticket.closed", timeout=60) as events:
            await acme.call("tickets.close")
            assert (await anext(events))["data"] == {"run": 1}
