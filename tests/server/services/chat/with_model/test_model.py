import asyncio
import json

import pytest
from aiohttp import web

from server.services.chat import model as model_client
from server.settings import Settings, SetupError
from tests.support.chat import QUESTION, SOURCE, eventually, new_chat, rows_of
from tests.support.model import (
    ANSWER,
    DONE,
    PIECES,
    PROVIDER_KEY,
    TOKENS,
    chunk,
    completion,
    replying,
    streaming,
)


async def test_the_model_gets_instructions_passages_and_history(admin, model):
    chat = await new_chat(admin, instructions="Be brief.")
    answer = await chat.send()
    assert (answer["mode"], answer["content"], answer["citations"][0]["text"]) == ("model", ANSWER, SOURCE)
    system, question = model.calls[0]["messages"]
    assert (model.calls[0]["model"], question) == ("tiny", {"role": "user", "content": QUESTION})
    assert system["role"] == "system"
    assert system["content"].startswith("Be brief.")
    assert system["content"].endswith(f"[1] Policy\n{SOURCE}")

    stream = await chat.streamed("Thanks")
    assert stream.events[:-1] == [{"type": "text", "text": piece} for piece in PIECES]
    last_id = (await chat.messages())[-1]["id"]
    assert stream.events[-1] == {
        "type": "done",
        "id": last_id,
        "content": ANSWER,
        "mode": "model",
        "citations": [],
        "truncated": False,
        "usage": TOKENS,
    }
    assert [tuple(each.values()) for each in model.calls[1]["messages"]] == [
        ("system", "Be brief."),
        ("user", QUESTION),
        ("assistant", ANSWER),
        ("user", "Thanks"),
    ]


async def test_the_history_is_bounded_by_count_and_by_length(admin, model):
    chat = await new_chat(admin)

    def asked():
        return [each["content"] for each in model.calls[-1]["messages"][::2]]

    for number in range(12):
        await chat.send(str(number))
    assert asked() == [str(number) for number in range(1, 12)]
    for message in ("a" * 7000, "b" * 7000, "last"):
        await chat.send(message)
    assert asked() == ["b" * 7000, "last"]


LEAK = {"error": {"message": f"Incorrect API key provided: {PROVIDER_KEY}"}}
FAULTS = [
    ("HTTP 429", replying(lambda: web.json_response(LEAK, status=429))),
    ("HTTP 500", replying(lambda: web.json_response(LEAK, status=500))),
    ("HTTP 307", replying(lambda: web.Response(status=307, headers={"Location": "/v1/chat/completions"}))),
    ("reported an error", replying(lambda: web.json_response(LEAK))),
    ("not a chat completion", replying(lambda: web.Response(text=f"<html>{PROVIDER_KEY}"))),
    ("not a chat completion", replying(lambda: completion({"not": "text"}))),
    ("not a chat completion", replying(lambda: completion("\ud800"))),
    ("empty answer", replying(lambda: completion(None))),
    ("over 100000 characters", replying(lambda: completion("x" * 100_001))),
    ("bytes", streaming(b"x" * (model_client.MAX_RESPONSE_BYTES + 1))),
    ("not a chat completion", streaming(chunk("Half"), b"data: \xff{\n\n", DONE)),
    ("reported an error", streaming(chunk("Half"), f"data: {json.dumps(LEAK)}\n\n".encode(), DONE)),
    ("reported an error", streaming(chunk("Half"), chunk(None, "error"), DONE)),
    ("in the middle", streaming(chunk("Half"))),
    ("broke off", streaming(chunk("Half"), cut=True)),
]


async def test_a_failing_model_costs_nothing_stores_nothing_and_leaks_nothing(admin, model, caplog):
    chat = await new_chat(admin, limit=1)
    for words, model.reply in FAULTS:
        error, streamed = await chat.refused(), (await chat.streamed()).error
        assert (error.reason, error.code, error.data["httpStatus"]) == ("MODEL_FAILED", -32603, 502)
        assert (streamed["data"]["reason"], streamed["code"]) == ("MODEL_FAILED", -32603)
        assert words in error.message
        assert words in streamed["message"]
        assert PROVIDER_KEY not in f"{error} {error.data} {streamed}"
    assert len(model.calls) == 2 * len(FAULTS)
    assert "the model answered with HTTP 429" in caplog.text
    assert PROVIDER_KEY not in caplog.text
    assert await chat.said() == []
    model.reply = model.answer
    assert [await chat.outcome(), await chat.outcome()] == ["OK", "QUOTA_EXCEEDED"]


async def test_a_silent_model_times_out(serve, model):
    server = await serve(**model.settings, llm_timeout_seconds=1)
    chat = await new_chat(await server.new_organization(), limit=1)
    model.hold(after=1)
    assert "took over 1 s" in (await chat.refused()).message
    assert "took over 1 s" in (await chat.streamed()).error["message"]
    assert await chat.said() == []


async def test_a_model_that_has_stopped_is_named_as_unreachable(serve, aiohttp_server):
    stopped = await aiohttp_server(web.Application())
    server = await serve(llm_url=str(stopped.make_url("/v1")), llm_model="tiny")
    await stopped.close()
    chat = await new_chat(await server.new_organization())
    assert "could not be reached" in (await chat.refused()).message


@pytest.mark.parametrize("method", ["chat.deleteSession", "persona.delete"])
async def test_a_deletion_during_an_answer_cancels_it_and_leaves_no_rows(server, admin, model, method):
    chat = await new_chat(admin, limit=1)
    model.hold()
    sending = asyncio.create_task(chat.outcome())
    await eventually(lambda: model.calls)
    await admin.call(
        method, **({"id": chat.persona} if method == "persona.delete" else {"sessionId": chat.id})
    )
    assert await sending == "NOT_FOUND"
    await eventually(lambda: model.hung_up)
    assert not [name for name in await rows_of(server, chat.persona) if name.startswith("chat_")]
    model.release()
    assert await (await new_chat(admin)).outcome() == "OK"


async def test_a_key_revoked_while_the_model_writes_gets_no_answer(admin, model):
    chat = await new_chat(admin)
    key = await admin.new_key(role="admin")
    model.hold()
    sending = asyncio.create_task(chat.by(key).outcome())
    await eventually(lambda: model.calls)
    await admin.call("apiKeys.revoke", id=key.id)
    model.release()
    assert await sending == "AUTH_KEY_REVOKED"
    assert await chat.said() == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"llm_url": "http://127.0.0.1/v1"}, "go together"),
        ({"llm_model": "tiny"}, "go together"),
        ({"llm_url": "127.0.0.1:11434/secret", "llm_model": "tiny"}, "base URL"),
        ({"llm_url": "http://127.0.0.1:secret/v1", "llm_model": "tiny"}, "base URL"),
        ({"llm_url": "http://u:secret@127.0.0.1/v1", "llm_model": "tiny", "llm_api_key": "k"}, "Keep one"),
        ({"llm_url": "http://127.0.0.1/v1", "llm_model": "tiny", "llm_api_key": "secret\n"}, "line break"),
    ],
)
def test_a_wrong_model_setting_is_refused_at_the_start(options, words):
    with pytest.raises(SetupError, match=words) as raised:
        Settings(**options)
    assert "secret" not in str(raised.value)
