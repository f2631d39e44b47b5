import pytest

from tests.support.chat import Chat
from tests.support.help_desks import HELP_DESKS

FILLER = "Our office plants stand near sunny windows, where volunteers water them every second morning. " * 6


async def chat_with(admin, *texts, title="-"):
    persona = await admin.new_persona()
    for text in texts:
        await admin.call("sources.create", personaId=persona, title=title, text=text)
    return Chat(admin, persona, (await admin.call("chat.createSession", personaId=persona))["id"])


async def cited(chat, message):
    return [citation["text"] for citation in (await chat.send(message))["citations"]]


@pytest.mark.parametrize("language", HELP_DESKS)
async def test_a_question_finds_its_source_and_an_unrelated_one_finds_none(admin, language):
    desk = HELP_DESKS[language]
    chat = await chat_with(admin, *desk.sources)
    assert [(await cited(chat, question))[:1] for question in desk.questions] == [[s] for s in desk.sources]
    assert [question for question in desk.unrelated if await cited(chat, question)] == []


async def test_one_persona_may_hold_every_language(admin):
    chat = await chat_with(admin, *(desk.sources[0] for desk in HELP_DESKS.values()))
    for desk in HELP_DESKS.values():
        assert (await cited(chat, desk.questions[0]))[:1] == desk.sources[:1]


async def test_a_word_is_found_however_it_is_written(admin):
    pairs = [
        ("STRASSE", "Die Straße ist gesperrt."),
        ("ıspanak", "ISPANAK TAZE"),  # noqa: RUF001
        ("cafe\u0301", "Le café ferme."),
        ("\uff37\uff49\uff26\uff49", "店内でWiFiが使えます。"),
        ("猫", "我家的猫很可爱。"),
        ("会员", "成为会员以后有折扣。"),
        ("りんごはありますか", "あかいりんごをうっています。"),
        ("٤٠٢١", "Error E4021 means a paper jam."),
        ("ERR-77", "The code err_77 is harmless."),
        ("Versicherung", "Eine Reiserücktrittsversicherung hilft."),
        ("Fahrradreparatur", "Jede Reparatur kostet extra."),
        ("cities", "One city is served."),
        ("warranty", "The war\u00adranty lasts."),
        ("What is a hat?", "A hat is worn on the head."),
        ("ສົ່ງເຄື່ອງ", "ພວກເຮົາສົ່ງເຄື່ອງທຸກມື້"),
        ("សងប្រាក់", "យើងសងប្រាក់វិញក្នុងប្រាំថ្ងៃ"),
        ("ငွေပြန်အမ်း", "ငါးရက်အတွင်းငွေပြန်အမ်းပါမည်"),
    ]
    chat = await chat_with(admin, *(text for _, text in pairs))
    assert [(message, *(await cited(chat, message))[:1]) for message, _ in pairs] == pairs
    assert await cited(chat, "4022") == []


async def test_a_single_short_source_is_not_matched_by_function_words(admin):
    chat = await chat_with(admin, "What is the fee? It is five euros.")
    answer = await chat.send("What is the weather?")
    assert (answer["citations"], answer["content"].startswith("Nothing")) == ([], True)
    assert await cited(chat, "what is the") == []
    assert await cited(chat, "Are there fees?") != []


async def test_one_word_of_many_counts_only_if_the_passage_is_about_it(admin):
    message = "Best banana bread recipe for a rainy weekend"
    assert await cited(await chat_with(admin, f"{FILLER}Come any weekend."), message) == []
    assert await cited(await chat_with(admin, f"{FILLER}Come any weekend."), "Open on weekends?") != []
    assert await cited(await chat_with(admin, f"{FILLER}A weekend is a weekend."), message) != []
    assert await cited(await chat_with(admin, FILLER, title="Weekends"), message) != []


async def test_words_in_one_sentence_beat_the_same_words_apart(admin):
    apart, together = (
        "Red cars rust. Old boats sink. Big trains stop.",
        "Big cars rust. Red old trains stop. Boats sink.",
    )
    assert await cited(await chat_with(admin, apart, together), "trains, old and red") == [together, apart]
