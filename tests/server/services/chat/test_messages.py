"""Messages with no model set. with_model/ has those with one."""

import asyncio

from tests.support.chat import QUESTION, SOURCE, new_chat, rows_of


async def test_with_no_model_the_answer_is_the_passages_and_says_so(server, admin):
    chat = await new_chat(admin)
    answer = await chat.send()
    assert set(answer) == {"id", "content", "mode", "citations", "truncated", "usage"}
    assert (answer["truncated"], answer["usage"]) == (False, None)
    assert (answer["mode"], answer["content"]) == ("retrieval", f"[1] Policy\n{SOURCE}")
    stream = await chat.streamed("zeppelin")
    done = stream.events[-1]
    assert (stream.outcome, done["type"], done["mode"], done["citations"]) == ("OK", "done", "retrieval", [])
    assert stream.text == done["content"] == "Nothing in this persona's sources matches the message."

    messages = await chat.messages()
    assert [(each["role"], each["mode"]) for each in messages] == [
        ("user", None),
        ("assistant", "retrieval"),
    ] * 2
    assert messages[0]["content"] == QUESTION
    assert messages[1].items() >= answer.items()
    assert messages[3]["id"] == done["id"]
    page = await admin.call("chat.listMessages", sessionId=chat.id, limit=3)
    rest = await admin.call("chat.listMessages", sessionId=chat.id, cursor=page["nextCursor"])
    assert page["items"] + rest["items"] == messages

    await admin.call("chat.deleteSession", sessionId=chat.id)
    assert await rows_of(server, chat.persona) == {"sources": 1, "passages": 1}


async def test_concurrent_sends_are_stored_in_pairs_up_to_exactly_the_limit(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url) for _ in range(2)]
    admin = await servers[0].new_organization()
    chat = await new_chat(admin, limit=9)
    words = [f"word{number}" for number in range(16)]
    for word in words:
        await admin.call("sources.create", personaId=chat.persona, title="Words", text=word)
    outcomes = await asyncio.gather(
        *(chat.through(servers[at % 2]).outcome(word) for at, word in enumerate(words))
    )
    assert sorted(outcomes) == ["OK"] * 9 + ["QUOTA_EXCEEDED"] * 7
    said = await chat.said()
    assert sorted(said[::2]) == sorted(
        word for word, outcome in zip(words, outcomes, strict=True) if outcome == "OK"
    )
    assert said[1::2] == [f"[1] Words\n{word}" for word in said[::2]]


async def test_the_order_holds_when_the_clock_stands_or_goes_back(admin, clock):
    chat = await new_chat(admin)
    for message, step in [("first", 0), ("second", -30), ("third", 0)]:
        await chat.send(message)
        clock.shift(step)
    assert (await chat.said())[::2] == ["first", "second", "third"]


async def test_the_monthly_limit_counts_by_month_and_environment(admin, stranger, clock):
    clock.move_to(4_076_006_400 - 90)  # 90 s before March 2099
    chat = await new_chat(admin)
    await chat.send()
    await admin.call("organization.update", monthlyMessageLimit=2)
    test_chat = await new_chat(await admin.new_key(role="admin", scopes=["*"], environment="test"))
    assert [await test_chat.outcome() for _ in range(3)] == ["OK", "OK", "QUOTA_EXCEEDED"]
    assert await (await new_chat(stranger, limit=0)).outcome() == "QUOTA_EXCEEDED"
    await chat.send()

    error = await chat.refused()
    fields = {
        "reason": "QUOTA_EXCEEDED",
        "limit": 2,
        "remaining": 0,
        "windowSeconds": 28 * 86_400,
        "resetAt": "2099-03-01T00:00:00.000Z",
        "retryAfterSeconds": 90,
    }
    assert (error.status, error.code, error.headers["Retry-After"]) == (429, -32029, "90")
    assert error.data.items() >= fields.items()
    assert (await chat.streamed()).error["data"].items() >= fields.items()
    assert len(await chat.messages()) == 4

    await admin.call("persona.delete", id=chat.persona)
    chat = await new_chat(admin)
    assert await chat.outcome() == "QUOTA_EXCEEDED"
    clock.shift(90)
    assert await chat.outcome() == "OK"


async def test_an_idempotency_key_makes_repeats_one_message(admin):
    chat = await new_chat(admin, limit=2)
    answers = await asyncio.gather(*(chat.send(idempotencyKey="once") for _ in range(4)))
    assert answers == [answers[0]] * 4
    assert (await chat.streamed(idempotencyKey="once")).events[-1] == answers[0] | {"type": "done"}
    await chat.send("Another message", idempotencyKey="once")
    assert (await chat.said())[::2] == [QUESTION, "Another message"]


async def test_a_streamed_message_counts_as_a_mutation(admin):
    chat = await new_chat(admin)
    window = {"max": 1, "timeWindow": 3_600_000, "appliesTo": "mutation"}
    chat = chat.by(await admin.new_key(role="admin", extraWindows=[window]))
    assert [(await chat.streamed()).outcome for _ in range(2)] == ["OK", "RATE_LIMIT_EXCEEDED"]
