"""chat.streamMessage, where connections drop and servers stop."""

import asyncio

import pytest
from aiohttp import web

from server.services.chat.cascade import CHAT_TURNS
from server.store.ids import now
from tests.support.chat import QUESTION, eventually, new_chat
from tests.support.model import ANSWER, PIECES, PROVIDER_KEY, saying
from tests.support.node import run_node


async def begun(chat, model, pieces):
    """A stream whose model has gone silent after so many pieces."""
    model.hold(after=pieces)
    calls = len(model.calls)
    stream = await chat.stream()
    await eventually(lambda: len(model.calls) > calls)
    for _ in range(pieces):
        await stream.next()
    return stream


@pytest.mark.parametrize("pieces", [0, 2])
async def test_a_reconnect_to_another_server_gets_the_rest_and_pays_nothing(
    two_servers, model, patient, pieces
):
    admin = await two_servers[0].new_organization()
    chat = await new_chat(admin, limit=2)
    quota = {"max": 1, "period": "month", "appliesTo": "chat.streamMessage"}
    key = await admin.new_key(role="admin", quota=quota)
    dropped = await begun(chat.by(key), model, pieces)
    dropped.drop()
    elsewhere = chat.by(key).through(two_servers[1])
    resumed = await elsewhere.stream(after=dropped.last_id)
    model.release()
    assert (await resumed.finish()).outcome == "OK"
    assert dropped.text + resumed.text == resumed.events[-1]["content"] == ANSWER

    again = await elsewhere.streamed(lastEventId=dropped.last_id)
    assert again.events == resumed.events
    after_the_end = await elsewhere.streamed(after=resumed.last_id)
    assert (after_the_end.outcome, after_the_end.events) == ("OK", [])
    assert (len(model.calls), await chat.said()) == (1, [QUESTION, ANSWER])
    assert (await elsewhere.streamed()).outcome == "QUOTA_EXCEEDED"
    assert [await chat.outcome(), await chat.outcome()] == ["OK", "QUOTA_EXCEEDED"]


async def test_a_client_that_leaves_cancels_a_silent_model(admin, model):
    chat = await new_chat(admin, limit=1)
    stream = await begun(chat, model, 0)
    assert await chat.outcome() == "QUOTA_EXCEEDED"
    stream.drop()
    await eventually(lambda: model.hung_up)
    late = await chat.streamed(after=stream.last_id)
    assert (late.outcome, late.error["code"], late.events) == ("MODEL_FAILED", -32009, [])
    assert (len(model.calls), await chat.said()) == (1, [])
    model.release()
    assert await chat.outcome() == "OK"


async def test_the_model_goes_on_while_a_reconnected_client_waits_and_no_longer(admin, model, monkeypatch):
    monkeypatch.setattr("server.services.chat.answering.RECONNECT_SECONDS", 2)
    chat = await new_chat(admin)
    first = await begun(chat, model, 1)
    second = await chat.stream(after=first.last_id)
    first.drop()
    await asyncio.sleep(4)
    assert not model.hung_up
    second.drop()
    await eventually(lambda: model.hung_up)


async def test_an_event_id_is_good_only_for_its_own_session_and_message(admin, stranger, model):
    chat = await new_chat(admin)
    event_id = (await chat.streamed()).last_id.partition("-")[0] + "-0"
    others = [
        await new_chat(admin),
        await new_chat(stranger),
        chat.by(stranger),
        chat.by(await admin.new_key()),
    ]
    streams = await asyncio.gather(
        chat.streamed("Another message", after=event_id), *(each.streamed(after=event_id) for each in others)
    )
    assert [(each.outcome, each.events) for each in streams] == [("NOT_FOUND", [])] * 5
    assert (await chat.streamed(after="nonsense")).outcome == "INVALID_REQUEST"
    assert (await chat.streamed(lastEventId={"$ne": None})).outcome == "INVALID_REQUEST"
    assert (await chat.streamed(after=event_id)).text == ANSWER
    assert len(model.calls) == 1


async def test_a_flood_of_reconnects_is_limited(admin):
    chat = (await new_chat(admin)).by(await admin.new_key(role="admin", rateLimitMax=1))
    last_id = (await chat.streamed()).last_id
    outcomes = [(await chat.streamed(after=last_id)).outcome for _ in range(61)]
    assert outcomes == ["OK"] * 60 + ["RATE_LIMIT_EXCEEDED"]


async def test_a_failed_message_can_be_sent_again_under_its_idempotency_key(admin, model):
    chat = await new_chat(admin)
    model.reply = fail
    assert (await chat.streamed(idempotencyKey="once")).outcome == "MODEL_FAILED"
    model.reply = model.answer
    assert (await chat.streamed(idempotencyKey="once")).text == ANSWER


async def test_revoking_the_key_ends_the_stream_and_the_model_call(two_servers, model):
    admin = await two_servers[0].new_organization()
    chat = await new_chat(admin)
    key = await admin.new_key(role="admin")
    stream = await begun(chat.by(key).through(two_servers[1]), model, 1)
    await admin.call("apiKeys.revoke", id=key.id)
    assert ((await stream.finish()).outcome, stream.text) == ("AUTH_KEY_REVOKED", PIECES[0])
    await eventually(lambda: model.hung_up)
    assert await chat.said() == []


@pytest.mark.slow("fault")
@pytest.mark.parametrize("how", ["terminate", "kill"])
async def test_a_server_that_stops_mid_answer_gives_the_message_back(serve, launch, mongo_url, model, how):
    survivor = await serve(mongo_url=mongo_url, **model.settings)
    chat = await new_chat(await survivor.new_organization(), limit=1)
    flags = ["--mongo-url", mongo_url, "--llm-url", model.settings["llm_url"], "--llm-model", "tiny"]
    doomed = launch(*flags, env={"TENANTRPC_LLM_API_KEY": PROVIDER_KEY})
    stream = await begun(chat.through(doomed), model, 1)
    getattr(doomed.process, how)()
    if how == "terminate":
        assert (await stream.finish()).outcome == "OVERLOADED"
    await eventually(lambda: doomed.process.poll() is not None)
    model.release()
    if how == "kill":
        assert await chat.outcome("Again") == "QUOTA_EXCEEDED"
        # In place of waiting for the lease to expire.
        await survivor.runtime.database[CHAT_TURNS].update_one(
            {"session_id": chat.id}, {"$set": {"leased_until": now()}}
        )
    assert await chat.outcome("Again") == "OK"
    assert (await chat.streamed(after=stream.last_id)).outcome == "MODEL_FAILED"
    assert await chat.said() == ["Again", ANSWER]
    assert PROVIDER_KEY not in doomed.log + doomed.output


async def fail(request):
    return web.Response(status=500)


@pytest.mark.parametrize("path", ["/api/trpc", "/trpc"])
async def test_the_stock_client(admin, model, patient, path):
    async def reply(request):
        message = (await request.json())["messages"][-1]["content"]
        return await (fail if message == "fail" else model.answer)(request)

    model.reply = reply
    chat = await new_chat(admin)
    assert await run_node("stream-message.mjs", path, chat.id, ANSWER, client=admin) == "passed\n"
    stored = ["whole", "cut after connected", "cut after text", "cut after done"]
    assert [call["messages"][-1]["content"] for call in model.calls] == [*stored, "fail"]
    assert await chat.said() == [text for message in stored for text in (message, ANSWER)]


async def test_an_answer_that_is_left_half_read_counts_against_a_plan(operator, model):
    admin = await operator.tenant_on(monthlyMessageLimit=1)
    chat = await new_chat(admin)
    model.hold(after=1)
    stream = await chat.stream()
    await stream.next()
    stream.drop()
    async with asyncio.timeout(60):
        while not (await admin.call("organization.allowance"))["messageCount"]:
            await asyncio.sleep(0.1)
    assert (await chat.outcome(), await chat.messages()) == ("QUOTA_EXCEEDED", [])


@pytest.mark.parametrize(("pieces", "balance"), [(["Most of it."], 9), ([], 10)], ids=["delivered", "empty"])
@pytest.mark.parametrize("ending", ["content_filter", "refusal", "error"])
async def test_a_failed_answer_is_refunded_only_if_none_was_delivered(
    operator, model, ending, pieces, balance
):
    admin = await operator.new_tenant()
    chat = await new_chat(admin)
    await operator.call("orgs.update", id=admin.org, limits={"prepaid": True})
    await operator.grant(admin, 10)
    billed = await operator.billed(admin)
    model.reply = saying(*pieces, finish_reason=ending)
    stream = await chat.streamed()
    assert (stream.outcome, stream.text) == ("MODEL_FAILED", "".join(pieces))
    assert (await operator.balance(admin), await operator.billed(admin)) == (balance, billed + 10 - balance)


async def test_an_answer_keeps_its_slot_while_it_waits_for_a_reconnect(operator, model, patient):
    chat = await new_chat(await operator.tenant_on(maxConcurrentCalls=1))
    first = await begun(chat, model, 1)
    first.drop()
    await asyncio.sleep(0.3)
    assert await chat.outcome("Another") == "TOO_MANY_CONCURRENT_CALLS"
    resumed = await chat.stream(after=first.last_id)
    assert await chat.outcome("Another") == "TOO_MANY_CONCURRENT_CALLS"
    # The reconnect of another stream needs a slot of its own.
    other = await chat.client.request(
        "POST",
        "/trpc/chat.streamMessage",
        json={"sessionId": chat.id, "message": "Another"},
        headers={"Last-Event-ID": f"{'0' * 32}-0"},
    )
    assert "TOO_MANY_CONCURRENT_CALLS" in await other.text()
    model.release()
    assert first.text + (await resumed.finish()).text == ANSWER
    assert (len(model.calls), await chat.outcome("Another")) == (1, "OK")
