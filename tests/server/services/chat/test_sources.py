import pytest

from tests.support.chat import SOURCE, new_chat, rows_of


@pytest.fixture
def server(shared_server):
    return shared_server


async def titles_for(chat, message):
    return [citation["title"] for citation in (await chat.send(message))["citations"]]


async def test_a_source_is_made_found_and_deleted(server, admin):
    chat, other = await new_chat(admin), await new_chat(admin)
    text = "Filler words go here. " * 200 + "Parcels travel by zeppelin.\n"
    made = await admin.call("sources.create", personaId=chat.persona, title="Shipping", text=text)
    assert (made["text"], made["characters"]) == (text, len(text))
    assert await admin.call("sources.get", id=made["id"]) == made
    listed = (await admin.call("sources.list", personaId=chat.persona))["items"]
    assert [each["title"] for each in listed] == ["Policy", "Shipping"]
    assert listed[1] == {name: value for name, value in made.items() if name != "text"}
    assert len((await admin.call("sources.list"))["items"]) == 3

    (citation,) = (await chat.send("zeppelins?"))["citations"]
    assert citation["sourceId"] == made["id"]
    assert citation["text"].endswith("by zeppelin.")
    assert len(citation["text"]) <= 1000
    assert await titles_for(chat, "shipping") == ["Shipping"] * 4
    assert await titles_for(other, "zeppelin") == []

    assert await admin.call("sources.delete", id=made["id"]) == {"deleted": True}
    assert await titles_for(chat, "zeppelin") == []
    assert (await rows_of(server, chat.persona))["passages"] == 1
    assert await admin.outcome("sources.delete", id=made["id"]) == "NOT_FOUND"


async def test_the_best_match_comes_first_and_only_from_the_callers_own_data(admin, stranger):
    chat = await new_chat(admin)
    await new_chat(stranger)
    await new_chat(await admin.new_key(role="admin", scopes=["*"], environment="test"))
    await admin.call(
        "sources.create", personaId=chat.persona, title="Abroad", text="Refunds abroad cost a fee."
    )
    assert await titles_for(chat, "refund fee abroad") == ["Abroad", "Policy"]
    assert await titles_for(chat, "refund working days") == ["Policy", "Abroad"]


async def test_a_message_is_words_and_never_search_operators(admin):
    chat = await new_chat(admin)
    many_words = " ".join(f"w{number}" for number in range(1500))
    for message in [
        "refund -days",
        "-refund",
        'refund "no such phrase"',
        '\\"refund',
        "“x y” refund",
        many_words + " refund",
    ]:
        assert await titles_for(chat, message) == ["Policy"], message
    for message in ['"', "-", "$where", "the"]:
        assert await titles_for(chat, message) == [], message


async def test_a_bound_key_reaches_no_other_personas_sources(admin):
    own, other = await new_chat(admin), await new_chat(admin)
    bound = await admin.new_key(role="admin", scopes=["*"], personaId=own.persona)
    mine, theirs = (await admin.call("sources.list"))["items"]
    assert (await bound.call("sources.list"))["items"] == [mine]
    for method, params in [
        ("sources.get", {"id": theirs["id"]}),
        ("sources.update", {"id": theirs["id"], "text": "Planted"}),
        ("sources.delete", {"id": theirs["id"]}),
        ("sources.list", {"personaId": other.persona}),
        ("sources.create", {"personaId": other.persona, "title": "Planted", "text": "Text"}),
        ("chat.sendMessage", {"sessionId": other.id, "message": "refund"}),
    ]:
        assert await bound.outcome(method, **params) == "NOT_FOUND", method


async def test_citations_quote_a_passage_only_to_a_key_that_may_read_sources(admin):
    chat = await new_chat(admin)
    plain = chat.by(await admin.new_key(role="admin", scopes=["chat"]))
    answer = await plain.send()
    assert SOURCE in answer["content"]
    for shown in (answer, (await plain.streamed()).events[-1], (await plain.messages())[1]):
        assert [(each["title"], each["text"]) for each in shown["citations"]] == [("Policy", None)]
    assert (await chat.messages())[1]["citations"][0]["text"] == SOURCE


async def test_the_size_limits_of_a_source_and_a_message(admin):
    chat = await new_chat(admin)
    source = {"personaId": chat.persona, "title": "Long"}
    assert await admin.outcome("sources.create", **source, text="word " * 40_000) == "OK"
    assert await chat.outcome("é" * 8000) == "OK"
    for text, words in [("x" * 200_001, "200000"), (" \n", "white space")]:
        error = await admin.refused("sources.create", **source, text=text)
        assert (error.paths, words in error.message) == ([["text"]], True)
    for message, words in [("x" * 8001, "8000"), (" \n", "white space")]:
        error = await chat.refused(message)
        assert (error.paths, words in error.message) == ([["message"]], True)


async def test_an_update_changes_only_what_it_names(admin):
    chat = await new_chat(admin)
    made = await admin.call("sources.create", personaId=chat.persona, title="Shipping", text="By zeppelin.")
    assert await admin.call("sources.update", id=made["id"]) == made
    assert await admin.call("sources.update", id=made["id"], title="Freight") == made | {"title": "Freight"}
    assert await titles_for(chat, "zeppelin") == ["Freight"]
    changed = await admin.call("sources.update", id=made["id"], text="By barge.")
    assert changed == made | {"title": "Freight", "text": "By barge.", "characters": 9}
    assert await titles_for(chat, "zeppelin shipping") == []
    assert await titles_for(chat, "barge") == ["Freight"]
    for bad in ({"text": " "}, {"text": None}, {"title": None}, {"text": "x" * 200_001}):
        assert (await admin.refused("sources.update", id=made["id"], **bad)).paths == [list(bad)]
    assert await admin.call("sources.get", id=made["id"]) == changed
