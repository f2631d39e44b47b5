import pytest

from server.services.chat.search import ranking
from tests.support.chat import Chat
from tests.support.help_desks import HELP_DESKS

FILLER = "Our office plants stand near sunny windows, where volunteers water them every second morning. " * 6


@pytest.fixture
def server(shared_server):
    return shared_server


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


async def test_a_question_keeps_its_subject(admin):
    pairs = [
        ("Do you deliver to the US?", "Parcels reach the US."),
        ("What happens in May?", "The festival is in May."),
        ("Who is Will?", "Will runs the shop."),
        ("When was the war?", "War was declared in 1914."),
        ("Who won?", "Spain won the cup."),
        ("Can the ban end?", "A ban is for life."),
        ("Hi, I bought a blender and would like a refund, is that possible?", f"{FILLER}Refunds are quick."),
        ("Where is the registration?", "Guests are registered upstairs."),
        ("Khi nào thi vậy?", "Kỳ thi được tổ chức vào tháng sáu."),
        ("猫の値段は", "猫は三万円です。"),
        ("うどんの産地はどこですか", "うどんは五百円です。"),
        ("แมวกินอะไร", "แมวชอบปลาทู"),
        ("ร้านเปิดกี่โมง", "เราเปิดเวลาเก้านาฬิกา"),
        ("เก็บที่ไหน", "ควรเก็บในตู้เย็น"),
    ]
    chat = await chat_with(admin, *(text for _, text in pairs))
    assert [(message, *(await cited(chat, message))[:1]) for message, _ in pairs] == pairs


async def test_a_function_word_of_one_source_is_a_subject_of_another(admin):
    english = ["A hat is worn on the head.", "Her son is the cook."]
    german = [f"Er hat das {thing} und sie hat es auch." for thing in ("Netz", "Geld", "Dach")]
    spanish = [f"Los {things} son de la casa y son dos." for things in ("perros", "gatos", "libros")]
    chat = await chat_with(admin, *german, *spanish, *english)
    assert await cited(chat, "What is a hat?") == english[:1]
    assert await cited(chat, "Who is his son?") == english[1:]


async def test_capitals_and_contractions_make_no_subject_of_a_function_word(admin):
    chat = await chat_with(
        admin, "The fee won't rise. Is it due? What Is New", "Wenn Sie zahlen, ist es gut."
    )
    unrelated = [
        "Who wrote The Hobbit?",
        "What Is the Weather?",
        "Why won't it rain?",
        "Haben Sie die Katze?",
    ]
    assert [message for message in unrelated if await cited(chat, message)] == []


async def test_the_thing_asked_about_outweighs_the_verb_that_asks(admin):
    refunds = "Rückerstattungen werden innerhalb von fünf Werktagen auf das Zahlungsmittel überwiesen."
    chat = await chat_with(admin, "Der Versand dauert drei Tage.", refunds)
    assert (await cited(chat, "Wie lange dauert eine Rückerstattung?"))[0] == refunds


async def test_in_a_large_persona_one_word_of_many_counts_only_if_a_passage_is_about_it(admin, monkeypatch):
    monkeypatch.setattr(ranking, "FEW_PASSAGES", 0)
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
