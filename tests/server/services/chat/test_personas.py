import asyncio

from server.services.chat import personas
from tests.support.chat import eventually, new_chat, rows_of


async def test_a_persona_is_made_changed_and_deleted(admin):
    made = await admin.call("persona.create", name="Support", instructions="Be brief.")
    assert await admin.call("persona.update", id=made["id"]) == made
    changed = await admin.call("persona.update", id=made["id"], instructions=None)
    assert changed == made | {"instructions": None} == await admin.call("persona.get", id=made["id"])
    assert await admin.call("persona.delete", id=made["id"]) == {"deleted": True}
    assert await admin.call("persona.list") == {"items": [], "nextCursor": None}


async def test_a_bound_key_reaches_no_other_persona(admin):
    own, other = await admin.new_persona(), await admin.new_persona()
    elsewhere = (await admin.call("chat.createSession", personaId=other))["id"]
    bound = await admin.new_key(role="admin", scopes=["*"], personaId=own)
    assert [each["id"] for each in (await bound.call("persona.list"))["items"]] == [own]
    assert (await bound.call("chat.listSessions"))["items"] == []
    for method, params in [
        ("persona.get", {"id": other}),
        ("persona.update", {"id": other, "name": "taken"}),
        ("persona.delete", {"id": other}),
        ("chat.createSession", {"personaId": other}),
        ("chat.getSession", {"sessionId": elsewhere}),
        ("chat.deleteSession", {"sessionId": elsewhere}),
    ]:
        assert await bound.outcome(method, **params) == "NOT_FOUND", method
    assert await bound.outcome("persona.create", name="another") == "CEILING_EXCEEDED"


async def test_deleting_a_persona_removes_its_sessions_and_ends_its_keys(admin):
    persona = await admin.new_persona()
    bound = await admin.new_key(personaId=persona)
    session = await bound.call("chat.createSession", personaId=persona)
    await admin.call("persona.delete", id=persona)
    assert await bound.outcome() == "AUTH_KEY_REVOKED"
    assert await admin.outcome("chat.getSession", sessionId=session["id"]) == "NOT_FOUND"


async def test_deleting_a_persona_removes_all_its_rows_and_no_others(server, admin):
    gone, kept = await new_chat(admin), await new_chat(admin)
    for chat in (gone, kept):
        await chat.send()
    before = await rows_of(server, kept.persona)
    assert before == {"sources": 1, "passages": 1, "chat_sessions": 1, "chat_turns": 1, "chat_messages": 2}
    await admin.call("persona.delete", id=gone.persona)
    assert await rows_of(server, gone.persona) == {}
    assert await rows_of(server, kept.persona) == before


async def test_nothing_that_is_made_during_a_deletion_outlives_it(serve, mongo_url):
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    chat = await new_chat(admin)
    other = admin.but(url=second.url)
    made = []

    async def keep_calling(method, **params):
        while (outcome := await other.outcome(method, **params)) == "OK":
            made.append(method)
        return outcome

    writers = asyncio.gather(
        keep_calling("chat.createSession", personaId=chat.persona),
        keep_calling("sources.create", personaId=chat.persona, title="Late", text="Too late."),
        keep_calling("chat.sendMessage", sessionId=chat.id, message="refunds"),
    )
    await eventually(lambda: len(set(made)) == 3)
    await admin.call("persona.delete", id=chat.persona)
    assert await writers == ["NOT_FOUND"] * 3
    assert await rows_of(first, chat.persona) == {}


async def test_a_deletion_that_was_cut_short_is_finished_at_the_next_start(
    serve, cleared_mongo_url, monkeypatch
):
    async def killed(ctx):
        pass

    server = await serve(mongo_url=cleared_mongo_url)
    chat = await new_chat(await server.new_organization())
    await chat.send()
    monkeypatch.setattr(personas, "finish_deletions", killed)
    await chat.client.call("persona.delete", id=chat.persona)
    assert "chat_messages" in await rows_of(server, chat.persona)
    assert await rows_of(await serve(mongo_url=cleared_mongo_url), chat.persona) == {}
