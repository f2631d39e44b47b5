import json

from server.services.admin_transaction import AdminTransaction
from server.store.database import StoreError
from tests.support.chat import new_chat


async def events_of(client, target):
    return (await client.call("audit.list", targetId=target))["items"][::-1]


async def test_each_change_has_one_event_that_holds_no_text(admin):
    persona = await admin.new_persona(name="Desk", instructions="Private advice")
    source = (await admin.call("sources.create", personaId=persona, title="Old", text="Private one"))["id"]
    for _ in range(2):
        await admin.call("sources.update", id=source, title="New", text="Private two")
        await admin.call("persona.update", id=persona, instructions="Private wisdom")
    await admin.call("sources.delete", id=source)
    await admin.call("persona.delete", id=persona)

    of_persona, of_source = await events_of(admin, persona), await events_of(admin, source)
    assert [each["action"] for each in of_persona] == [
        "persona.created",
        "persona.updated",
        "persona.deleted",
    ]
    assert [each["action"] for each in of_source] == ["source.created", "source.updated", "source.deleted"]
    assert of_persona[1]["changes"] == {"instructionsVersion": {"before": 1, "after": 2}}
    assert of_source[0]["changes"]["personaId"]["after"] == persona
    assert of_source[1]["changes"] == {
        "title": {"before": "Old", "after": "New"},
        "textVersion": {"before": 1, "after": 2},
    }
    assert {(each["actor"]["type"], each["environment"]) for each in of_persona + of_source} == {
        ("key", "live")
    }
    assert "Private" not in json.dumps(of_persona + of_source)


async def test_a_test_key_and_a_bound_key_read_only_their_own_events(admin):
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    live, other, test = await new_chat(admin), await new_chat(admin), await new_chat(tester)
    bound = await admin.new_key(role="admin", scopes=["*"], personaId=live.persona)
    assert [each["environment"] for each in await events_of(admin, test.persona)] == ["test"]
    for client, own in ((tester, test), (bound, live)):
        events = (await client.call("audit.list", action="source.created"))["items"]
        assert [each["changes"]["personaId"]["after"] for each in events] == [own.persona]
        assert await events_of(client, other.persona) == []
        assert other.persona not in json.dumps(await client.call("audit.values", field="targetId"))


async def test_a_change_whose_event_cannot_be_written_does_not_happen(admin, monkeypatch):
    async def fail(change):
        raise StoreError

    chat = await new_chat(admin)
    before = await admin.call("persona.list"), await admin.call("sources.list")
    source = before[1]["items"][0]["id"]
    monkeypatch.setattr(AdminTransaction, "write_events", fail)
    for method, params in [
        ("persona.create", {"name": "New"}),
        ("persona.update", {"id": chat.persona, "name": "New"}),
        ("persona.delete", {"id": chat.persona}),
        ("sources.create", {"personaId": chat.persona, "title": "New", "text": "New"}),
        ("sources.update", {"id": source, "text": "New"}),
        ("sources.delete", {"id": source}),
    ]:
        assert await admin.outcome(method, **params) != "OK", method
    assert (await admin.call("persona.list"), await admin.call("sources.list")) == before
    assert len((await chat.send())["citations"]) == 1
