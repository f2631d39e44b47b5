"""`tenantrpc.testing` and its fixtures, as an app's own tests use them."""

import asyncio
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from server.settings import SetupError
from tenantrpc import ApiError, testing
from tests.support import shop
from tests.support.processes import ROOT, clean_environment

APP = """
import asyncio
from collections.abc import AsyncIterator
from notes_models import Draft
from tenantrpc import ApiError, App, Context, Reason, Router

app = App(builtins=[])
LOCKED = Reason("LOCKED", code="CONFLICT", message="It is locked.")
GREETING = "hello"
notes = Router("notes")

class Note(Draft):
    id: str

@notes.mutation("add", scope="notes:write", errors=[LOCKED])
async def add(ctx: Context, params: Draft) -> Note:
    return await ctx.collection("notes", Note).insert(params)

@notes.query("about", scope=None)
async def about(ctx: Context) -> list[str | None]:
    return [GREETING, ctx.plan]

@notes.query("undeclared", scope=None)
async def undeclared(ctx: Context) -> str:
    raise ApiError(Reason("ODD", code="FORBIDDEN", message="Odd."), "Very odd.", path=["a"])

@notes.subscription("once", scope=None)
async def once(ctx: Context) -> AsyncIterator[str]:
    yield "a\\n\\nb\\u2028" * 50_000
    await asyncio.Event().wait()
"""
MODELS = """
from datetime import date
from pydantic import BaseModel, Field

class Draft(BaseModel):
    due_on: date = Field(alias="dueOn")
"""
TESTS = """
import asyncio
from datetime import date
import pytest
import app
from notes_models import Draft

@pytest.mark.parametrize("turn", range(4))
def test_each_starts_empty_and_shares_the_module(tenantrpc_server, monkeypatch, turn):
    async def scenario():
        assert (await tenantrpc_server.operator.call("orgs.list"))["items"] == []
        acme = await tenantrpc_server.tenant()
        assert (await acme.call("notes.add", Draft(dueOn=date(2030, 1, 31))))["dueOn"] == "2030-01-31"
        monkeypatch.setattr(app, "GREETING", "patched")
        assert await acme.call("notes.about") == ["patched", None]
    asyncio.run(scenario())

def test_that_fails(tenantrpc_server):
    assert tenantrpc_server.url == "nowhere"
"""


@pytest.fixture(scope="module")
def notes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notes")
    (folder / "app.py").write_text(APP)
    (folder / "notes_models.py").write_text(MODELS)
    return folder / "app.py"


@pytest.fixture
def tenantrpc_app():
    return Path(shop.__file__)


async def refusal(call):
    with pytest.raises(ApiError) as raised:
        await call
    return raised.value


async def test_a_refusal_is_the_error_that_the_app_raised(tenantrpc_server):
    acme = await tenantrpc_server.tenant(metadata={"tier": 1})
    assert await acme.call("orders.lines.add", shop.Order(item="tea")) == {"item": "TEA"}
    error = await refusal(acme.call("orders.lines.add", {"item": "gold"}))
    assert (error.reason, error.kind, error.details) == (shop.SOLD_OUT, shop.SOLD_OUT.kind, {"item": "GOLD"})
    error = await refusal(acme.call("orders.lines.add"))
    assert (error.reason, error.details["issues"][0]["path"]) == ("INVALID_INPUT", ["item"])

    reader = await acme.key(scopes=["orders:read"], metadata={"a_b": 1}, rate_limit_max=2)
    seen = {"key": {"a_b": 1}, "organization": {"tier": 1}, "writes": False}
    assert [await reader.call("orders.caller") for _ in "12"] == [seen, seen]
    assert (await refusal(reader.call("orders.lines.add", {"item": "tea"}))).reason == "SCOPE_MISSING"
    assert (await refusal(reader.call("orders.caller"))).reason == "RATE_LIMIT_EXCEEDED"
    assert await tenantrpc_server.anonymous.call("chat.hours") == "9 to 5"


async def test_a_subscription_gives_its_events_and_then_its_end_or_its_error(tenantrpc_server):
    acme = await tenantrpc_server.tenant()
    async with acme.subscribe("orders.lines.follow", {"item": "tea"}) as events:
        assert [event async for event in events] == [{"item": "TEA"}]
    for client, reason in ((acme, shop.SOLD_OUT), (await acme.key(scopes=[]), "SCOPE_MISSING")):
        async with client.subscribe("orders.lines.follow", {"item": "forbidden"}) as events:
            assert (await refusal(anext(events))).reason == reason


async def test_plans_keys_and_streams_need_no_built_in_of_the_app(notes):
    async with testing.serve(notes) as server:
        small = await server.tenant(plan={"quota": {"max": 1, "period": "month"}})
        writer = await small.key(scopes=["notes:write"])
        assert (await writer.call("notes.add", {"dueOn": "2030-01-31"}))["id"]
        assert (await refusal(small.call("notes.about"))).reason == "QUOTA_EXCEEDED"
        assert (await refusal(small.call("apiKeys.list"))).reason == "METHOD_NOT_FOUND"

        pro = await server.tenant(plan="pro")
        assert await pro.call("notes.about") == ["hello", "pro"]
        await server.operator.call("plans.set", {"id": "pro", "limits": {"prepaid": True}})
        unpaid = await server.tenant(plan="pro")
        assert (await refusal(unpaid.call("notes.about"))).reason == "CREDITS_EXHAUSTED"

        acme = await server.tenant()
        odd = await refusal(acme.call("notes.undeclared"))
        assert (odd.reason, odd.kind.http_status, odd.message) == ("ODD", 403, "Very odd.")
        assert odd.details == {"path": ["a"]}
        async with acme.subscribe("notes.once", timeout=1) as events:
            assert await anext(events) == "a\n\nb\u2028" * 50_000
            with pytest.raises(TimeoutError):
                await anext(events)


async def test_servers_share_no_data_side_by_side_or_in_turn(notes):
    before = asyncio.all_tasks()
    for _ in range(2):
        async with testing.serve(notes) as one, testing.serve(notes) as other:
            await one.tenant(plan="pro")
            pages = [await server.operator.call("orgs.list") for server in (one, other)]
            assert [len(page["items"]) for page in pages] == [1, 0]
    # A batch that is in the driver's thread runs to its end, even once its callers are gone.
    if left := asyncio.all_tasks() - before:
        assert not (await asyncio.wait(left, timeout=10))[1]


async def test_a_faulty_app_is_told_by_file_and_line(tmp_path):
    (tmp_path / "app.py").write_text("\n1 / 0\n")
    with pytest.raises(SetupError, match=r"app\.py, line 2: ZeroDivisionError"):
        async with testing.serve(tmp_path / "app.py"):
            pass


def run_python(*arguments, cwd):
    """Its output. It must leave no process and no temporary file behind."""
    with tempfile.TemporaryDirectory() as temporary:
        environment = clean_environment({"TMPDIR": temporary})
        done = subprocess.run(
            [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
        )
        assert [path for path in Path(temporary).iterdir() if not path.match("pytest-of-*")] == []
        commands = [" ".join(each.info["cmdline"] or ()) for each in psutil.process_iter(["cmdline"])]
        assert [command for command in commands if temporary in command] == []
    return done.stdout + done.stderr


@pytest.mark.slow("packaging")
def test_a_project_gets_the_fixture_under_xdist_and_is_left_clean(notes):
    (notes.parent / "tests").mkdir()
    (notes.parent / "tests/test_notes.py").write_text(TESTS)
    # The first example of the docs, beside an app of its own.
    (billing := notes.parent / "billing").mkdir()
    (billing / "app.py").write_text((ROOT / "examples/invoices.py").read_text())
    example = (ROOT / "docs/guides/apps/testing.md").read_text().split("```python\n")[1].partition("```")[0]
    (billing / "test_invoices.py").write_text(example)
    options = ["-n", "2", "-W", "error", "--asyncio-mode=auto", "--import-mode=importlib"]
    options += ["-o", "asyncio_default_fixture_loop_scope=function"]
    assert "1 failed, 6 passed" in run_python("-m", "pytest", *options, cwd=notes.parent)


def test_a_script_stops_its_mongod_with_its_last_server(notes):
    script = """
import asyncio, psutil, notes_models, tenantrpc.testing
async def main():
    async with tenantrpc.testing.serve("app.py") as server:
        print(await (await server.tenant()).call("notes.about"))
    print(psutil.Process().children())
asyncio.run(main())
import sys
print(sys.modules["own_procedures.app"].Draft is notes_models.Draft)
"""
    assert run_python("-c", script, cwd=notes.parent) == "['hello', None]\n[]\nTrue\n"


def test_the_plugin_loads_nothing_for_a_project_that_does_not_use_it(tmp_path):
    (tmp_path / "test_other.py").write_text(
        "import sys\n"
        "def test_light():\n"
        "    assert 'tenantrpc.pytest_plugin' in sys.modules\n"
        "    assert not {'pydantic', 'motor', 'tenantrpc.testing'} & sys.modules.keys()\n"
        "def test_with_no_app(tenantrpc_server): ...\n"
    )
    (tmp_path / "pytest.ini").touch()
    output = run_python("-m", "pytest", cwd=tmp_path)
    assert "1 passed, 1 error" in output
    assert "There is no app.py" in output
