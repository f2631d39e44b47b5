import json
import logging

import orjson
from hypothesis import given
from hypothesis import strategies as st

from server.observability.log_values import extra_of
from tests.support.api import rpc
from tests.support.processes import COMMAND
from tests.support.streams import subscribe

KEY = "trk_admin_live_" + "a1" * 20
APP = """
import asyncio, contextvars, logging, threading
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date
import chatty
from pydantic import BaseModel
from tenantrpc import Context, Router

own, log, pool = Router("own"), logging.getLogger("helpdesk"), ThreadPoolExecutor(1)
logging.info("loaded")

class Secret(BaseModel):
    key: str

class Unprintable:
    def __str__(self):
        raise RuntimeError

@own.query("everywhere", scope=None)
async def everywhere(ctx: Context) -> None:
    async def in_a_task():
        log.info("task")
    logging.info("root")
    logging.getLogger(__name__).debug("module")
    await asyncio.create_task(in_a_task())
    await asyncio.to_thread(log.info, "to_thread")
    await asyncio.get_running_loop().run_in_executor(pool, contextvars.copy_context().run, log.info, "pool")
    chatty.talk()
    thread = threading.Thread(target=lambda: log.info("bare thread"))
    thread.start()
    thread.join()

@own.query("odd", scope=None)
async def odd(ctx: Context, params: Secret) -> None:
    loop = []
    loop += [loop] * 50
    log.info("extra", extra={
        "name": "n", "count": 2, "day": date(2030, 1, 31), "level": "mine", "loop": loop, "huge": 2**80,
        "thing": Unprintable(), "half": "\\ud800", params.key: [{params.key: params}, params.key.encode()],
    })
    log.info("%d", "not a number")
    raise RuntimeError("a bug")

@own.subscription("follow", scope=None)
async def follow(ctx: Context) -> AsyncIterator[int]:
    log.info("stream")
    yield 1
"""
LIBRARY = """
import logging
def talk():
    logging.getLogger("chatty").info("chatter")
    logging.info("chatter")
    logging.getLogger("chatty").warning("a library's warning")
"""


async def test_an_apps_lines_name_their_call_and_hold_no_key(launch, first_admin, tmp_path):
    (tmp_path / "site-packages").mkdir()
    (tmp_path / "site-packages/chatty.py").write_text(LIBRARY)
    (tmp_path / "app.py").write_text(APP)
    environment = {"PYTHONPATH": str(tmp_path / "site-packages")}
    server = launch("--procedures", "app.py", "--log-level", "debug", env=environment, command=COMMAND)
    admin = first_admin(server)
    batch = await admin.post([rpc("own.everywhere"), rpc("own.odd", {"key": admin.key})])
    streamed = await admin.request(
        "GET", "/trpc/own.everywhere,auth.whoami?batch=1", headers={"trpc-accept": "application/jsonl"}
    )
    stream = await (await subscribe(admin, "own.follow")).finish()
    first, second, third = (each.headers["X-Request-ID"] for each in (batch, streamed, stream.response))
    server.stop()

    lines = [line for line in map(json.loads, server.log.splitlines()) if line["event"] != "request"]
    everywhere = ["root", "module", "task", "to_thread", "pool", "a library's warning"]
    odd = ["extra", "%d (its arguments could not be formatted)", "a call failed"]
    assert [(line["event"], line.get("requestId"), line.get("procedure")) for line in lines] == [
        ("loaded", None, None),
        *((event, first, "own.everywhere") for event in everywhere),
        ("bare thread", None, None),
        *((event, first, "own.odd") for event in odd),
        *((event, second, "own.everywhere") for event in everywhere),
        ("bare thread", None, None),
        ("stream", third, "own.follow"),
    ]
    extra = next(line for line in lines if line["event"] == "extra")
    shown = {"count": 2, "day": "2030-01-31", "level": "info", "extra.level": "mine", "huge": str(2**80)}
    assert extra.items() >= (shown | {"extra.name": "n", "thing": "<unprintable Unprintable>"}).items()
    assert "trk_" not in server.log


leaves = st.one_of(
    st.none(),
    st.integers(),
    st.floats(),
    st.binary(),
    st.datetimes(),
    st.decimals(allow_nan=False),
    st.text(st.characters()),
    st.sampled_from([KEY, KEY.encode(), ValueError(KEY), 2**64]),
)


@given(st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(leaves, inner), max_leaves=20))
def test_any_extra_can_be_written_without_its_keys(value):
    written = orjson.dumps(extra_of(logging.makeLogRecord({"field": value})))
    assert list(json.loads(written)) == ["field"]
    assert b"trk_" not in written
