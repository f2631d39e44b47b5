import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.services.chat import passages as cutting
from server.services.chat.files import parts
from server.services.chat.files.pdf import read_pdf
from server.services.chat.passages import PASSAGE_CHARACTERS
from tests.support import pdfs
from tests.support.waiting import eventually

runs = st.tuples(st.text("aB #=`.\n\u3002", max_size=6) | st.text(max_size=3), st.integers(1, 700))
texts = st.lists(runs, max_size=6).map(lambda drawn: "".join(text * times for text, times in drawn))


def split(text):
    return [passage.text for passage in cutting.split(text)]


@given(texts)
def test_passages_are_bounded_and_lose_only_white_space(text):
    passages = split(text)
    assert all(0 < len(passage) <= PASSAGE_CHARACTERS for passage in passages)
    assert "".join("".join(passages).split()) == "".join(text.split())


def test_a_passage_ends_with_a_paragraph_or_else_a_sentence():
    paragraph = ("A short sentence. " * 35).strip()
    assert split(f"{paragraph}\r\n\r\n{paragraph}") == [paragraph, paragraph]
    assert all(passage.endswith("sentence.") for passage in split("A short sentence. " * 200))


@pytest.mark.parametrize("end", ["。", "\uff1f", "。」", "। ", "؟ ", "။", "\uff0c"])
def test_other_scripts_are_cut_at_their_own_punctuation(end):
    passages = split(("字" * 36 + end) * 100)
    assert len(passages) > 3
    assert all(passage.endswith(end.strip()) for passage in passages)


def test_a_letter_keeps_its_marks_where_there_is_nowhere_to_cut():
    assert [passage[0] for passage in split("ที่" * 900)] == ["ท"] * 3


@pytest.mark.parametrize(
    "form",
    ["## {}\n\n", "## {}\r\n", "# Part\n\n### {}.\n", "{}\n-----\n\n", "{}\n\n", "3. {}\n", "{}?\n\n7\n\n"],
)
def test_a_heading_stays_with_its_text_and_names_every_passage_of_it(form):
    for seed in range(30):
        rng, text = random.Random(seed), ""
        for number in range(12):
            word = f"Word{number}x"
            ends = rng.choices([" ", ". ", ".\n\n"], [30, 3, rng.random()], k=rng.randrange(1, 400))
            text += form.format(f"Topic{number}x") + "".join(word + end for end in ends) + f"{word}.\n\n"
        for passage in cutting.split(text):
            for number in range(12):
                has_text = f"Word{number}x" in passage.text
                assert has_text or f"Topic{number}x" not in passage.text, seed
                assert has_text == (f"Topic{number}x" in passage.headings), seed
        for part in parts.split(text, 2000):
            assert part.rfind("Topic") < part.rfind("Word"), seed


def test_headings_nest_and_neither_code_nor_a_wrapped_line_is_one():
    wrapped = "A line that was wrapped\nat a narrow width. " * 20
    text = f"# Manual\n## Old\n{wrapped}\n\n## New\n```sh\n# comment\n```\n\n{wrapped * 2}"
    assert [each.headings for each in cutting.split(text)] == ["Manual\nOld", "Manual\nNew", "Manual\nNew"]


async def test_a_passage_is_found_by_its_heading_also_in_a_pdf_and_in_an_older_source(
    serve, cleared_mongo_url, monkeypatch
):
    # The job's first run could otherwise come before the old passages have been searched.
    monkeypatch.setattr("server.services.chat.jobs.recut_old_sources", lambda _: asyncio.sleep(0))
    server = await serve(mongo_url=cleared_mongo_url)
    admin, stored = await server.new_organization(), server.runtime.database["passages"]
    persona = await admin.new_persona()
    chat = (await admin.call("chat.createSession", personaId=persona))["id"]
    shipping, cover = ["Parcels leave our depot on every working day."] * 20, ["It lasts for two years."] * 60
    text = read_pdf(pdfs.pdf(pdfs.lines(*shipping, "", "Warranty"), pdfs.lines(*cover))).text
    await admin.call("sources.create", personaId=persona, title="Manual", text=text)

    async def cited():
        answer = await admin.call("chat.sendMessage", sessionId=chat, message="How long is the warranty?")
        return [each["text"] for each in answer["citations"]]

    async def is_cut_again():
        return await stored.find_one({"version": None}) is None

    first, second = await cited()
    assert (first.split()[:2], "Warranty" in second, "two years" in second) == (
        ["Warranty", "It"],
        False,
        True,
    )

    # As an older release stored it.
    row = await stored.find_one({}, {"version": 0, "headings": 0})
    before, after = text.split("Warranty")
    await stored.delete_many({})
    old = [f"{before}Warranty", after.strip()]
    await stored.insert_many(
        row | {"_id": f"{row['source_id']}/{at:04}", "text": each} for at, each in enumerate(old)
    )
    await server.runtime.database["personas"].update_one(
        {"_id": persona}, {"$inc": {"sources_revision": 500}}
    )
    assert await cited() == old[:1]
    monkeypatch.undo()
    await server.runtime.jobs.wake("old-passages")
    await eventually(is_cut_again)
    assert await cited() == [first, second]
    messages = (await admin.call("chat.listMessages", sessionId=chat))["items"]
    assert [each["text"] for each in messages[3]["citations"]] == old[:1]
