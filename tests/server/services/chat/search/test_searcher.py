import random

import pytest

from server.services.chat import personas
from server.services.chat.search import index, searcher
from tests.support.chat import new_chat


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(index, "BLOCK_PASSAGES", 2)


@pytest.fixture
def built(monkeypatch):
    """The passages that have been indexed."""
    texts, plain = [], index.searchable_passage
    monkeypatch.setattr(index, "searchable_passage", lambda row: texts.append(row["text"]) or plain(row))
    return texts


async def add(chat, text):
    return (await chat.client.call("sources.create", personaId=chat.persona, title="-", text=text))["id"]


async def found(chat, message):
    return [citation["sourceId"] for citation in (await chat.send(message))["citations"]]


@pytest.mark.parametrize("remembered", [256, 1])
async def test_every_change_shows_at_once_on_another_server(serve, mongo_url, monkeypatch, remembered):
    monkeypatch.setattr(personas, "REMEMBERED_CHANGES", remembered)
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    chat = await new_chat(await first.new_organization())
    chance, stored = random.Random(1), {}
    for number in range(1000, 1030):
        source = chance.choice(list(stored)) if len(stored) > 5 else None
        before = stored.pop(source, None)
        if source is None:
            stored[await add(chat, str(number))] = number
        elif chance.random() < 0.5:
            await chat.client.call("sources.delete", id=source)
        else:
            await chat.client.call("sources.update", id=source, text=str(number))
            stored[source] = number
        if number % 3:
            asked = {number, before, *chance.sample(list(stored.values()), 1)}
            expected = {source for source, text in stored.items() if text in asked}
            assert set(await found(chat.through(second), " ".join(map(str, asked)))) == expected
    for source, text in stored.items():
        assert await found(chat.through(second), str(text)) == [source]


async def test_a_change_indexes_only_its_own_block_again(admin, built):
    chat = await new_chat(admin)
    sources = [await add(chat, f"parcel {number}") for number in range(7)]
    await found(chat, "parcel")
    await found(chat, "parcel")
    assert len(built) == 8
    await admin.call("sources.update", id=sources[1], text="crate")
    assert await found(chat, "crate") == [sources[1]]
    assert built[8:] == ["crate", "parcel 2"]


async def test_what_an_older_release_writes_during_an_upgrade_is_followed(server, admin):
    chat, database = await new_chat(admin), server.runtime.database
    (old,) = await found(chat, "refund")
    row = await database["passages"].find_one_and_delete({"source_id": old})
    assert await found(chat, "refund") == []
    new = "src_" + "f" * (len(old) - 4)
    await database["passages"].insert_one(row | {"_id": f"{new}/0000", "source_id": new, "text": "Crates."})
    assert await found(chat, "crate") == [new]


async def test_no_other_personas_text_changes_the_ranking(admin, stranger):
    chat = await new_chat(admin)
    apples, pears, _ = [await add(chat, text) for text in ("apples", "pears", "pears and much else besides")]
    assert (await found(chat, "pears apples"))[:2] == [apples, pears]
    for client in (admin, stranger, await admin.new_key(role="admin", scopes=["*"], environment="test")):
        other = await new_chat(client)
        await add(other, "\n\n".join(["apples " * 130] * 10))
        assert await found(other, "apples pears") != []
    await add(chat, "plums")
    assert (await found(chat, "pears apples"))[:2] == [apples, pears]


async def test_a_persona_too_large_to_keep_is_still_searched_whole(server, admin, monkeypatch):
    monkeypatch.setattr(searcher, "PERSONA_BYTES", 6000)
    chat = await new_chat(admin)
    sources = [await add(chat, str(number)) for number in range(1000, 1008)]
    assert set(await found(chat, "1000 1007")) == {sources[0], sources[7]}
    await admin.call("sources.update", id=sources[6], text="crate")
    assert await found(chat, "crate") == [sources[6]]
    assert 0 < searcher.searcher_of(server.runtime).bytes_held[admin.org] <= 6000


async def test_room_is_made_at_the_cost_of_the_organization_that_holds_most(serve, monkeypatch, built):
    server = await serve()
    quiet, greedy = await new_chat(await server.new_organization()), await server.new_organization()
    await found(quiet, "refund")
    held = searcher.searcher_of(server.runtime).bytes_held
    monkeypatch.setattr(searcher, "PROCESS_BYTES", 3 * held.total())
    for _ in range(4):
        assert await found(await new_chat(greedy), "refund") != []
    assert held.total() == searcher.PROCESS_BYTES
    assert await found(quiet, "refund") != []
    assert len(built) == 5


async def test_an_index_that_is_being_built_counts_against_the_bound(serve, monkeypatch):
    server = await serve()
    admin, kept = await server.new_organization(), searcher.searcher_of(server.runtime).bytes_held
    first, second = await new_chat(admin), await new_chat(admin)
    for number in range(5):
        await add(second, f"parcel {number}")
    await found(first, "refund")
    monkeypatch.setattr(searcher, "PROCESS_BYTES", kept.total())
    held, plain = [], index.searchable_passage
    monkeypatch.setattr(index, "searchable_passage", lambda row: held.append(kept.total()) or plain(row))
    assert await found(second, "parcel") != []
    assert (held[0], held[-1]) == (searcher.PROCESS_BYTES, 0)


async def test_passages_that_an_older_release_deleted_hide_no_others(server, admin):
    chat = await new_chat(admin)
    deleted, kept = await add(chat, "\n\n".join(["crate " * 130] * 25)), await add(chat, "One crate of many.")
    assert set(await found(chat, "crate")) == {deleted}
    await server.runtime.database["passages"].delete_many({"source_id": deleted})
    assert await found(chat, "crate") == [kept]
