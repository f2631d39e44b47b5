import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.services.chat.passages import PASSAGE_CHARACTERS, split

runs = st.tuples(st.text("ab .\n\u3002", max_size=6) | st.text(max_size=3), st.integers(1, 700))
texts = st.lists(runs, max_size=6).map(lambda drawn: "".join(text * times for text, times in drawn))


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
