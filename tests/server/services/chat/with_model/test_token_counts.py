"""The provider's token counts, in the tenant's usage and the operator's."""

import asyncio
import csv
import json

from click.testing import CliRunner

from server.services.chat.cascade import CHAT_MESSAGES
from tenantrpc.cli.main import tenantrpc
from tests.support.chat import QUESTION, new_chat
from tests.support.model import TOKENS, USAGE, begin_events, chunk, event, saying
from tests.support.people import join
from tests.support.tenants import read_export
from tests.support.waiting import eventually


def answers_in(*rows):
    """How many of the fake model's answers the rows' tokens come to."""
    prompt, completion = (sum(row[name] for row in rows) / each for name, each in TOKENS.items())
    assert prompt == completion
    return prompt


async def by_outcome(client):
    outcomes = (await client.call("usage.summary"))["outcomes"]
    assert all(row["count"] for row in outcomes)
    return {row["outcome"]: answers_in(row) for row in outcomes if answers_in(row)}


async def billed(operator, tenant, **params):
    return (await operator.call("usage.get", organizationId=tenant.org, **params))["items"]


async def test_an_answers_tokens_count_once_however_often_it_is_fetched(admin, stranger, operator, model):
    chat = await new_chat(admin)
    once = {"Idempotency-Key": "one-message-only"}
    for _ in range(2):
        await admin.call("chat.sendMessage", headers=once, sessionId=chat.id, message=QUESTION)
    await asyncio.gather(*(chat.send(idempotencyKey="once") for _ in range(3)))
    await chat.streamed(idempotencyKey="once")
    first_id = (await chat.streamed()).last_id.partition("-")[0] + "-0"
    assert (await chat.streamed(after=first_id)).events[-1]["usage"] == TOKENS
    assert len(model.calls) == 3

    summary, usage = await admin.call("usage.summary"), await admin.call("usage.get")
    top_keys = (await admin.call("usage.topKeys"))["items"]
    for rows in (
        [summary],
        summary["buckets"],
        [usage],
        usage["items"],
        top_keys,
        await billed(operator, admin),
    ):
        assert answers_in(*rows) == 3
    for rows in (summary["procedures"], await billed(operator, admin, groupBy=["procedure"])):
        used = {row["procedure"]: answers_in(row) for row in rows if answers_in(row)}
        assert used == {"chat.sendMessage": 2, "chat.streamMessage": 1}
    assert (await by_outcome(stranger), answers_in(*await billed(operator, stranger))) == ({}, 0)


async def test_a_failed_answer_counts_its_tokens_and_units_only_if_text_was_shown(operator, model):
    admin = await operator.tenant_on(monthlyMessageLimit=5)
    chat = await new_chat(admin)
    units = await operator.billed(admin)
    model.reply = saying("Half", finish_reason="content_filter")
    await chat.refused()
    await chat.streamed(after=(await chat.streamed()).last_id)
    assert await by_outcome(admin) == {"MODEL_FAILED": 2}
    # Only the stream showed its client any text.
    assert (answers_in(*await billed(operator, admin)), await operator.billed(admin)) == (2, units + 1)
    assert (await admin.call("organization.allowance"))["messageCount"] == 1


async def test_an_answer_that_is_left_counts_the_tokens_reported_so_far(admin, model):
    async def reply(request):
        await begin_events(request, event(usage=USAGE), chunk("Half"))
        await asyncio.Event().wait()

    model.reply = reply
    stream = await (await new_chat(admin)).stream()
    await stream.next()
    stream.drop()
    await eventually(lambda: by_outcome(admin))
    assert await by_outcome(admin) == {"CLIENT_LEFT": 1}


async def test_tokens_count_where_their_call_does(admin, operator):
    chat = await new_chat(admin)
    await chat.by(await join(admin)).send()
    await chat.by(operator.acting_in(admin)).send()
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    await (await new_chat(tester)).send()
    rows = await billed(operator, admin, groupBy=["environment"])
    assert {
        each: answers_in(*(row for row in rows if row["environment"] == each)) for each in ("live", "test")
    } == {"live": 1, "test": 1}
    assert (await by_outcome(admin), await by_outcome(tester)) == ({"OK": 1}, {"OK": 1})


async def test_the_export_has_the_counts_and_an_old_answer_has_none(server, admin, operator, model):
    chat = await new_chat(admin)
    old = await chat.send()
    added_since = dict.fromkeys(["truncated", "usage", "retracted"])
    await server.runtime.database[CHAT_MESSAGES].update_one({"_id": old["id"]}, {"$unset": added_since})
    model.reply = saying("It takes", finish_reason="length")
    await chat.send()

    found = read_export(await (await operator.request("GET", f"/operator/export/{admin.org}")).read())
    for messages in (found["chatMessage"], await chat.messages()):
        assert [(each["truncated"], each["usage"]) for each in messages] == [(False, None)] * 3 + [
            (True, TOKENS)
        ]
    calls = [call for hour in found["billing"] for call in hour["calls"]]
    for rows in (found["usage"], found["billing"], calls):
        assert answers_in(*(row for row in rows if "promptTokens" in row)) == 2


async def test_the_usage_command_shows_tokens(serve, mongo_url, model):
    server = await serve(mongo_url=mongo_url, **model.settings)
    admin = await server.new_organization()
    await (await new_chat(admin)).send()
    await server.runtime.billing.flush()

    async def shown(*options):
        arguments = ["usage", "--mongo-url", mongo_url, "--org", admin.org, *options]
        return (await asyncio.to_thread(CliRunner().invoke, tenantrpc, arguments)).stdout

    assert answers_in(*json.loads(await shown("--json"))) == 1
    row = list(csv.DictReader((await shown("--csv")).splitlines()))[-1]
    assert (row["promptTokens"], row["completionTokens"]) == ("120", "7")
    table = (await shown()).splitlines()
    assert "PROMPT TOKENS" in table[0]
    assert table[-1].split()[5:7] == ["120", "7"]
