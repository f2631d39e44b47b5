"""How a model's reply ends, and what the caller then gets."""

import asyncio
import time
from email.utils import formatdate

from aiohttp import web

from server.services.chat import model as model_client
from tests.support.chat import QUESTION, new_chat
from tests.support.model import (
    ANSWER,
    DONE,
    PROVIDER_KEY,
    TOKENS,
    USAGE,
    begin_events,
    chunk,
    event,
    replying,
    saying,
    streaming,
)


async def both_answers(chat):
    """What sendMessage and streamMessage agree on, having checked that it is also what was stored."""
    sent, stream = await chat.send(), await chat.streamed()
    assert stream.outcome == "OK"
    stored = (await chat.messages())[-3::2]
    seen = [
        (each["content"], each["truncated"], each["usage"]) for each in (sent, stream.events[-1], *stored)
    ]
    assert seen == [seen[0]] * 4
    assert stream.text == sent["content"]
    return seen[0]


def failing(status, body=None, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return replying(lambda: web.json_response(body, status=status, headers=headers))


async def test_a_broken_answer_fails_with_its_cause_and_is_neither_stored_nor_counted(admin, model, caplog):
    chat = await new_chat(admin, limit=1)
    for words, model.reply in [
        ("content filter", saying("Half", finish_reason="content_filter")),
        ("content filter", failing(400, {"error": {"code": "content_filter", "message": PROVIDER_KEY}})),
        ("prompt too long", failing(400, {"error": {"code": "context_length_exceeded"}})),
        ("reported an error", saying("Half", finish_reason="insufficient_system_resource")),
        ("reported an error", saying("Half", finish_reason=f"error: {PROVIDER_KEY}")),
        ("call a tool", saying("Let me look.", finish_reason="tool_calls")),
        ("refused to answer", saying(refusal=f"I cannot help with {PROVIDER_KEY}.")),
        ("before it began its answer", saying("<think>Let me", " see", finish_reason="length")),
        ("before it began its answer", saying(reasoning_content="Let me see", finish_reason="length")),
    ]:
        error, stream = await chat.refused(), await chat.streamed()
        assert (error.reason, stream.outcome) == ("MODEL_FAILED", "MODEL_FAILED")
        assert words in error.message
        assert words in stream.error["message"]
        assert "Let me see" not in stream.text
        assert PROVIDER_KEY not in f"{error} {error.data} {stream.error} {stream.events} {caplog.text}"
    assert await chat.said() == []
    model.reply = model.answer
    assert await chat.outcome() == "OK"


async def test_an_answer_that_ran_out_of_tokens_is_marked_wherever_it_is_read(admin, model):
    chat = await new_chat(admin)
    model.reply = saying("It takes", " fi", finish_reason="length")
    assert await both_answers(chat) == ("It takes fi", True, TOKENS)
    first = await chat.send(idempotencyKey="once")
    model.reply = model.answer
    assert await chat.send(idempotencyKey="once") == first
    assert await both_answers(chat) == (ANSWER, False, TOKENS)
    assert {(each["truncated"], each["usage"]) for each in (await chat.messages())[::2]} == {(False, None)}


async def test_a_list_of_parts_gives_its_text(admin, model):
    thinking = {"type": "thinking", "thinking": [{"type": "text", "text": "Let me see."}]}
    model.reply = saying([thinking], [{"type": "text", "text": "Five "}], [{"type": "text", "text": "days."}])
    assert await both_answers(await new_chat(admin)) == ("Five days.", False, TOKENS)


async def test_a_finished_answer_is_kept_whatever_becomes_of_the_counts(admin, model):
    chat = await new_chat(admin)
    finished = chunk("Five days."), chunk(None, "stop")
    for usage, model.reply in [
        (TOKENS, streaming(*finished, event(usage=USAGE), DONE)),
        (None, streaming(*finished, b'data: {"usage": {"prompt_to', cut=True)),
    ]:
        done = (await chat.streamed()).events[-1]
        assert (done.get("content"), done.get("usage")) == ("Five days.", usage)


async def test_a_failure_does_not_wait_long_for_counts(admin, model, monkeypatch):
    async def reply(request):
        await begin_events(request, chunk("Half", "content_filter"))
        await asyncio.Event().wait()

    monkeypatch.setattr(model_client, "COUNTS_SECONDS", 0.1)
    model.reply = reply
    async with asyncio.timeout(30):
        assert "content filter" in (await (await new_chat(admin)).refused()).message


async def test_thoughts_are_not_streamed_stored_or_sent_back(admin, model):
    chat = await new_chat(admin)
    model.reply = saying(
        "<th", "ink>\nLet me see.</", "think", ">\n\nFive", " days.", reasoning_content="Hm."
    )
    assert await both_answers(chat) == ("Five days.", False, TOKENS)
    assert [each["content"] for each in model.calls[-1]["messages"][1:]] == [QUESTION, "Five days.", QUESTION]


UNOPENED = "Let me", " see.\n</th", "ink>\n\nFive", " days."


async def test_a_model_that_is_known_to_think_first_needs_no_opening_tag(serve, model):
    server = await serve(**model.settings, llm_thinks_first=True)
    chat = await new_chat(await server.new_organization())
    model.reply = saying(*UNOPENED)
    assert await both_answers(chat) == ("Five days.", False, TOKENS)
    model.reply = saying("Let me", finish_reason="length")
    stream = await chat.streamed()
    assert (stream.outcome, stream.text) == ("MODEL_FAILED", "")


async def test_an_unexpected_closing_tag_still_keeps_the_thought_out_of_the_answer(admin, model, caplog):
    chat = await new_chat(admin)
    model.reply = saying(*UNOPENED)
    assert (await chat.send())["content"] == "Five days."
    stream = await chat.stream()
    ids = []
    for _ in range(3):
        await stream.next()
        ids.append(stream.last_id)
    await stream.finish()
    assert (stream.text, stream.events[-1]["content"]) == ("Let me see.\nFive days.", "Five days.")
    assert (await chat.said())[1::2] == ["Five days."] * 2
    assert "--llm-thinks-first" in caplog.text
    resumed = [await chat.streamed(after=each) for each in ids]
    assert [each.text for each in resumed] == ["Five days.", "Five days.", " days."]
    assert [each.events[-1] for each in resumed] == [stream.events[-1]] * 3


async def test_the_providers_wait_reaches_the_caller(admin, model, clock):
    chat = await new_chat(admin)
    clock.move_to(int(time.time()) + 1)
    for seconds, model.reply in [
        (17, failing(429, Retry_After="17")),
        (3, failing(429, Retry_After="60", retry_after_ms="2500")),
        (90, failing(503, Retry_After=formatdate(time.time() + 90, usegmt=True))),
        (None, failing(429, Retry_After=PROVIDER_KEY)),
    ]:
        error, stream = await chat.refused(), await chat.streamed()
        assert (error.reason, error.data.get("retryAfterSeconds")) == ("MODEL_FAILED", seconds)
        assert error.headers.get("Retry-After") == (seconds and str(seconds))
        assert stream.error["data"].get("retryAfterSeconds") == seconds
        # tRPC's client reconnects after the first error, and hands its caller only the second.
        again = await chat.streamed(after=stream.last_id)
        assert (again.error["code"], again.error["data"].get("retryAfterSeconds")) == (-32009, seconds)


async def test_a_provider_that_refuses_stream_options_is_asked_without(admin, model):
    chat = await new_chat(admin)

    async def asked_for_counts(refusal, *, always=False):
        async def reply(request):
            is_refused = always or "stream_options" in await request.json()
            return await (refusal if is_refused else model.answer)(request)

        model.reply, model.calls = reply, []
        assert (await chat.streamed()).text == ("" if always else ANSWER)
        return ["stream_options" in call for call in model.calls]

    by_name = failing(422, {"detail": [{"type": "extra_forbidden", "loc": ["body", "stream_options"]}]})
    assert await asked_for_counts(failing(500), always=True) == [True]
    # Neither a passing fault nor a message that is quoted back turns the counts off for good.
    assert await asked_for_counts(failing(400)) == [True, False]
    assert await asked_for_counts(by_name, always=True) == [True, False]
    assert await asked_for_counts(by_name) == [True, False]
    assert await asked_for_counts(by_name) == [False]
