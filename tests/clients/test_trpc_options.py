"""The options of tRPC's links, and the manual's examples of them, with the real client."""

import pytest
from pydantic import BaseModel

from server.rpc.declare.router import Router, collect
from server.services.chat import answering
from tenantrpc import Context
from tests.support.chat import new_chat
from tests.support.model import ANSWER, open_fake_model
from tests.support.node import run_node

books = Router("shelf.books")


class Search(BaseModel):
    title: str = ""
    cursor: str | None = None
    limit: int = 50


class Found(BaseModel):
    items: list[int]
    nextCursor: str | None


@books.query("list_all", scope=None)
async def list_all(ctx: Context, params: Search) -> Found:
    start = int(params.cursor or 0)
    end = min(start + params.limit, 3)
    return Found(items=list(range(start, end)), nextCursor=str(end) if end < 3 else None)


@pytest.fixture
async def model(aiohttp_server):
    return await open_fake_model(aiohttp_server)


@pytest.fixture
async def server(serve, model):
    return await serve(routes=collect([books]), **model.settings)


async def test_the_options_of_the_http_links(admin):
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    for _ in range(3):
        await admin.new_persona()
    assert await run_node("link-options.mjs", client=admin) == "passed\n"


async def test_each_way_to_subscribe_resumes_without_a_second_answer(admin, model, monkeypatch):
    monkeypatch.setattr(answering, "RECONNECT_SECONDS", 60)
    chat = await new_chat(admin)
    assert await run_node("subscription-options.mjs", chat.id, ANSWER, client=admin) == "passed\n"
    asked = [call["messages"][-1]["content"] for call in model.calls]
    assert len(asked) == len(set(asked)) == 8
    assert await chat.said() == [text for message in asked for text in (message, ANSWER)]


async def test_the_manuals_examples(admin):
    chat = await new_chat(admin)
    assert await run_node("manual.mjs", chat.id, client=admin) == "passed\n"
