from tests.support.streams import subscribe


async def session_ids(client, **params):
    return [session["id"] for session in (await client.call("chat.listSessions", **params))["items"]]


async def test_sessions_are_listed_newest_first_and_deleted(admin):
    persona, other = await admin.new_persona(), await admin.new_persona()
    first = await admin.call("chat.createSession", personaId=persona, title="First")
    second = await admin.call("chat.createSession", personaId=other)
    assert set(first) == {"id", "personaId", "title", "createdAt", "subject"}
    assert await admin.call("chat.getSession", sessionId=first["id"]) == first
    assert await session_ids(admin) == [second["id"], first["id"]]
    assert await session_ids(admin, personaId=persona) == [first["id"]]
    await admin.call("chat.deleteSession", sessionId=first["id"])
    assert await session_ids(admin) == [second["id"]]


async def test_a_members_key_sees_only_its_own_sessions(admin):
    persona, owner = await admin.new_persona(), await admin.new_member()
    key, sibling = await admin.new_key(ownerId=owner), await admin.new_key(ownerId=owner)
    ownerless, other_ownerless = await admin.new_key(), await admin.new_key()
    owned = (await key.call("chat.createSession", personaId=persona))["id"]
    loose = (await ownerless.call("chat.createSession", personaId=persona))["id"]
    assert await session_ids(sibling) == [owned]
    assert await session_ids(ownerless) == [loose]
    assert await session_ids(other_ownerless) == []
    assert await session_ids(admin) == [loose, owned]
    for method in ("chat.getSession", "chat.deleteSession", "chat.listMessages"):
        assert await ownerless.outcome(method, sessionId=owned) == "NOT_FOUND"
    assert await ownerless.outcome("chat.sendMessage", sessionId=owned, message="Hello") == "NOT_FOUND"
    stream = await subscribe(ownerless, "chat.streamMessage", {"sessionId": owned, "message": "Hello"})
    assert (await stream.finish()).outcome == "NOT_FOUND"
