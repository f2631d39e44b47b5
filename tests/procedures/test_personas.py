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
