"""The shapes in which providers send an answer, its ending and its counts."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.services.chat.endings import Unusable, retry_after
from server.services.chat.replies import Reply
from tests.support.model import DONE, USAGE, chunk, event
from tests.support.strategies import json_values

FIVE, STOP = chunk("Five."), chunk(None, "stop")


def read(*chunks, whole=False):
    """The answer or the fault, and the reply."""
    reply = Reply()

    async def arriving():
        for each in chunks:
            yield each

    try:
        asyncio.run(reply.read_whole(arriving()) if whole else reply.read_stream(arriving(), lambda: None))
        return reply.finish(), reply
    except Unusable as fault:
        return fault, reply


def counts(reply):
    return reply.usage and (reply.usage.prompt_tokens, reply.usage.completion_tokens)


@pytest.mark.parametrize(
    "frames",
    [
        [FIVE, STOP, event(choices=[], usage=USAGE), DONE],
        [FIVE, STOP, event(choices=None, usage=USAGE), DONE],
        [FIVE, STOP, event(usage=USAGE)],
        [event(prompt_filter_results=[]), FIVE, STOP, event(choices=[{"index": 0}], usage=USAGE), DONE],
        [FIVE, event(choices=[{"delta": {}, "finish_reason": "stop"}], x_groq={"usage": USAGE}), DONE],
        [FIVE, event(choices=[{"delta": None, "finish_reason": "eos", "usage": USAGE}]), DONE],
        [event(usage={"input_tokens": 120}), FIVE, event(usage={"output_tokens": 7}), DONE],
        [event(usage={"prompt_tokens": 120, "completion_tokens": 1}), FIVE, event(usage=USAGE), STOP],
        [FIVE, event(usage=USAGE), event(usage=dict.fromkeys(USAGE, 0)), STOP, b"data: {"],
        [FIVE, STOP, event(usage=USAGE | {"completion_tokens": 2}), DONE],
        [chunk(reasoning="Hm."), chunk("Five.", "", refusal=None), STOP, event(usage=USAGE, error=None)],
        [
            chunk([{"type": "reasoning", "text": "Hm."}, {"text": "Hm.", "thought": True}]),
            chunk(["Five."]),
            event(usage=USAGE),
            DONE,
        ],
    ],
)
def test_a_whole_answer_and_its_counts(frames):
    answer, reply = read(*frames)
    assert (answer, reply.truncated, counts(reply)) == ("Five.", False, (120, 7))


@pytest.mark.parametrize(
    "reason", ["eos_token", "endTurn", "FINISH_REASON_STOP", "stop_word", "eog", "null", {"type": "stop"}]
)
def test_a_reason_that_names_no_fault_ends_a_whole_answer(reason):
    answer, reply = read(FIVE, chunk(None, reason))
    assert (answer, reply.truncated) == ("Five.", False)


@pytest.mark.parametrize(
    "ending",
    [
        *(chunk(None, each) for each in ("length", "model_length", "MAX_TOKENS", "Length")),
        event(choices=[{"finish_reason": "stop", "native_finish_reason": "MAX_TOKENS"}]),
    ],
)
def test_a_truncated_answer(ending):
    answer, reply = read(FIVE, ending, STOP, DONE)
    assert (answer, reply.truncated) == ("Five.", True)


@pytest.mark.parametrize(
    ("words", "ending"),
    [
        *(
            ("filter", chunk(None, each))
            for each in ("SAFETY", "content_filter: RECITATION", "content-filter")
        ),
        ("filter", STOP + chunk(None, "content_filter")),
        ("refused", chunk(None, "refusal")),
        ("refused", chunk(refusal="I can") + chunk(refusal="not.")),
        ("refused", chunk([{"type": "refusal", "refusal": "No."}])),
        ("tool", chunk(None, "function_call")),
        ("error", chunk(None, "abort")),
        ("error", event(error="Out of memory")),
        ("error", event(object="error", message="Out of memory")),
        ("error", event(choices=[{"delta": {}, "error": {"code": 502}}])),
        ("error", event(choices=[], x_groq={"error": "over_capacity"})),
        ("error", b"event: error\ndata: Out of memory\n\n"),
        ("error", b'error: {"code": 500}\n\n'),
        *(("error", chunk(None, each)) for each in ("OTHER", "engine_aborted", {"type": "abort"})),
    ],
)
def test_a_bad_ending_stands_whatever_follows_and_keeps_its_counts(words, ending):
    fault, reply = read(FIVE, ending, STOP, event(usage=USAGE), DONE)
    assert isinstance(fault, Unusable)
    assert words in str(fault)
    assert counts(reply) == (120, 7)


def test_a_stop_that_is_followed_by_text_does_not_vouch_for_the_rest():
    assert "not a chat completion" in str(read(chunk("Fi", "stop"), chunk("ve", "stop"), b"data: {")[0])


@pytest.mark.parametrize("count", [-1, 1.5, 10**9, 2**64, 1e300, True, "7", None, [7], {}])
def test_an_absurd_count_is_dropped_and_the_answer_kept(count):
    answer, reply = read(FIVE, event(usage={"prompt_tokens": 120.0, "completion_tokens": count}), DONE)
    assert (answer, counts(reply)) == ("Five.", (120, None))
    for usage in (count, dict.fromkeys(USAGE, count)):
        answer, reply = read(FIVE, event(usage=usage), DONE)
        assert (answer, reply.usage) == ("Five.", None)


@given(st.lists(st.text(), max_size=4), st.integers(1, 60), st.sampled_from([b"\n", b"\r\n", b"\r"]))
def test_a_stream_reads_the_same_however_it_is_cut(pieces, size, line_end):
    raw = (FIVE + b"".join(map(chunk, pieces)) + DONE).replace(b"\n", line_end)
    chunks = [raw[start : start + size] for start in range(0, len(raw), size)]
    assert read(*chunks)[0] == "Five." + "".join(pieces)


PLACES = [
    ("choices", 0, "message", "content", 0, "text"),
    ("choices", 0, "delta", "content", 0, "type"),
    ("choices", 0, "finish_reason"),
    ("x_groq", "usage", "prompt_tokens"),
    ("usage", "total_tokens"),
]


@given(json_values, st.sampled_from(PLACES), st.integers(0, 6))
def test_any_json_is_read_as_text_or_found_unusable(value, place, depth):
    for name in reversed(place[:depth]):
        value = {name: value} if name else [value]
    raw = json.dumps(value).encode()
    for outcome, _ in (read(raw, whole=True), read(b"data: %b\n\n" % raw, DONE)):
        assert isinstance(outcome, Unusable) or outcome.strip()


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("0", 1),
        (" 1.2 ", 2),
        ("9" * 20, 86_400),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 1),
        ("Sat Nov  6 08:49:37 2094", 86_400),
        *((each, None) for each in ("", "-5", "nan", "inf", "1e9", "²", "Sun, 99 Nov 1994 08:49:37 GMT")),
    ],
)
def test_a_wait_is_whole_seconds_within_bounds(header, seconds):
    assert retry_after({"Retry-After": header, "retry-after-ms": "soon"}) == seconds
