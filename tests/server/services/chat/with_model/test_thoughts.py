import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.services.chat.thoughts import ThoughtFilter


def read(pieces, *, truncated=False, thinks_first=False):
    """The answer, and what was passed on before it."""
    thoughts = ThoughtFilter(thinks_first=thinks_first)
    passed = "".join(map(thoughts.feed, pieces)) + thoughts.finish(truncated=truncated)
    answer = thoughts.answer if thoughts.answer.strip() else ""
    assert passed[thoughts.retracted :] == answer
    return answer, passed[: thoughts.retracted]


def splits(text):
    return [list(text), *([text[:at], text[at:]] for at in range(len(text) + 1))]


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("<think>Hm.</think>Five.", "Five."),
        ("\n <think>\nHm.\n</think>\n\nFive.\n", "Five.\n"),
        ("<think> let me see </think> five.", "five."),
        ("<think></think>\n<think>Hm.</think>Five.", "Five."),
        ("<thinking>Hm.</thinking>Five.", "Five."),
        ("<thought>Hm, </think>.</thought>Five.", "Five."),
        ("<think>Is it `</think>`? ```</think>It is </think>.", "It is </think>."),
        ("Five.\n<think>Or six?</think>\nOr six.", "Five.\nOr six."),
        ("<think>Never closed", ""),
        ("<think>Hm.</think>", ""),
    ],
)
def test_a_thought_is_never_passed_on(text, answer):
    assert {read(pieces) for pieces in splits(text)} == {(answer, "")}


@pytest.mark.parametrize(
    "text",
    [
        "Models write <think>a thought</think> first.",
        "It ends with </think>.",
        'It ends with `</think>`, or "</think>".',
        "用</think>结束。",
        "<think> is the opening tag.",
        "</think> is the closing tag.",
        "<think> and </think> go around a thought.",
        "The tag is:\n<think>\nThat is all.",
        "So:\n```xml\n<think>\nHm.\n</think>\n```\nSee?",
        "So:\n```\n</think>\n```",
        "There are two.\n<think> opens it, and </think> closes it.",
        "There are two.\n<think>: opens\n</think>: closes",
        "It replies like this:\n\n<think>\nIts reasoning\n</think>\nIts answer",
        "The closing tag is:\n</think>",
        "Write `done</think>` to end it.",
        "End it (with</think>).",
        "Your XML must end in text</thought> Then save it.",
        "Open with\n```\n<think>\n```\nand close with\n</think>\nThat is all.",
        "  <thinker> says 1 < 2 `` <thin",
    ],
)
def test_an_answer_that_mentions_a_tag_is_untouched(text):
    assert {read(pieces) for pieces in splits(text)} == {(text, "")}


@pytest.mark.parametrize(
    "text", ["Hm.\n</think>\n\nFive.", "Hm</think>Five.", "嗯。</think>Five.", "</think>Five."]
)
def test_a_thought_with_only_its_closing_tag_is_no_part_of_the_answer(text):
    assert read([text]) == ("Five.", "")
    assert {read(pieces)[0] for pieces in splits(text)} == {"Five."}
    assert {read(pieces, thinks_first=True) for pieces in splits(text)} == {("Five.", "")}


@pytest.mark.parametrize(
    ("text", "thinks_first", "truncated", "answer"),
    [
        ("<think> let me", False, True, ""),
        ("Five.\n<think>Or", False, True, "Five.\n"),
        ("Let me", True, True, ""),
        ("Five.", True, False, "Five."),
        ("<think>Hm.</think>Five", True, True, "Five"),
    ],
)
def test_an_open_thought_at_the_end(text, thinks_first, truncated, answer):
    found = {read(pieces, truncated=truncated, thinks_first=thinks_first) for pieces in splits(text)}
    assert found == {(answer, "")}


WORDS = [
    "<think>",
    "</think>",
    "<thinking>",
    "</thinking>",
    "<",
    "</",
    "think",
    ">",
    "`",
    "```",
    " and ",
    *"\n aZ.:é",
]


@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join), st.booleans(), st.booleans(), st.data())
def test_any_split_gives_the_same_answer(text, truncated, thinks_first, data):
    cuts = sorted(data.draw(st.lists(st.integers(0, len(text)))))
    pieces = [text[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    options = {"truncated": truncated, "thinks_first": thinks_first}
    assert {read(each, **options)[0] for each in (pieces, list(text))} == {read([text], **options)[0]}
