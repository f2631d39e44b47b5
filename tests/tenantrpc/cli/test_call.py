import asyncio
import json
import signal
import subprocess
import sys

import pytest
from aiohttp import web

from tests.support.processes import COMMAND, ROOT, clean_environment, free_port


@pytest.fixture
async def server(serve):
    return await serve(procedures=str(ROOT / "tests/support/app_procedures.py"))


async def test_call_prints_a_result_or_a_subscriptions_events(cli, admin):
    done = await cli("call", "auth.whoami", TENANTRPC_URL=f" {admin.url}/rpc/ ")
    assert json.loads(done.stdout) == await admin.call("auth.whoami")
    piped = await cli("call", "oddOnes.import", "-", "--json", input='\ufeff{"label": "é\\u009b"}\r\n')
    assert piped.stdout.startswith('{"label": "é\\u009b", ')
    assert (await cli("call", "oddOnes.count", '{"to": 3}')).stdout == "0\n1\n2\n"
    failed = await cli("call", "oddOnes.count", '{"to": 1, "then": "fail"}', code=1)
    assert failed.stdout == "0\n"
    assert failed.stderr.startswith("Error: Ran out of numbers. (NOT_FOUND, request ")


async def test_an_apps_nested_names_and_own_reasons(cli, serve):
    shop = await (await serve(procedures=str(ROOT / "tests/support/shop.py"))).new_organization()
    env = {"TENANTRPC_URL": shop.url, "TENANTRPC_API_KEY": shop.key, "TENANTRPC_ORG_ID": shop.org}
    followed = await cli("call", "orders.lines.follow", '{"item": "tea"}', **env)
    assert followed.stdout == '{"item": "TEA"}\n'
    refused = await cli("call", "orders.lines.add", '{"item": "gold"}', code=1, **env)
    assert refused.stderr.startswith("Error: That is sold out. Order something else. (SOLD_OUT, request ")
    failed = await cli("call", "orders.lines.add", '{"item": "silk"}', "--json", code=4, **env)
    data = json.loads(failed.stderr)["error"]["data"]
    assert (data["reason"], data["item"]) == ("SUPPLIER_AWAY", "SILK")
    position = {"COMP_WORDS": "tenantrpc call orders.l", "COMP_CWORD": "2"}
    completed = await cli(_TENANTRPC_COMPLETE="bash_complete", **position, **env)
    assert completed.stdout.split() == ["plain,orders.lines.add", "plain,orders.lines.follow"]


async def test_events_are_printed_as_they_come_until_ctrl_c(variables, tmp_path):
    arguments = ("call", "oddOnes.count", '{"to": 1, "then": "wait"}')
    process = await asyncio.create_subprocess_exec(
        *COMMAND,
        *arguments,
        cwd=tmp_path,
        env=clean_environment(variables),
        stdout=subprocess.PIPE,
        # A shell starts a background job with Ctrl-C ignored, and its children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert await process.stdout.readline() == b"0\n"
    await asyncio.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert await process.wait() == 130


async def test_each_failure_has_its_exit_code_and_says_what_to_do(cli, admin):
    async def error(code, *arguments, **env):
        done = await cli("call", *arguments, code=code, **env)
        assert done.stdout == ""
        return done.stderr

    assert "Set TENANTRPC_API_KEY" in await error(1, "auth.whoami", TENANTRPC_API_KEY="")
    assert "  d: This field is unknown" in await error(1, "auth.whoami", '{"a":1,"b":1,"c":1,"d":1}')
    spent = await admin.new_key(rateLimitMax=1)
    await spent.call("auth.whoami")
    assert "RATE_LIMIT_EXCEEDED" in await error(1, "auth.whoami", TENANTRPC_API_KEY=spent.key)
    assert "line 1, column 2" in await error(2, "auth.whoami", "{name: CI}")
    assert "TENANTRPC_URL must be" in await error(2, "auth.whoami", TENANTRPC_URL="localhost:8080")
    assert admin.key not in await error(2, "auth.whoami", TENANTRPC_API_KEY=f"{admin.key}\nx")
    assert "Cannot reach" in await error(3, "auth.whoami", TENANTRPC_URL=f"http://127.0.0.1:{free_port()}")


async def test_a_redirect_is_not_followed_and_a_proxys_page_is_no_answer(cli, aiohttp_server):
    paths = []

    async def answer(request):
        paths.append(request.path)
        return web.Response(status=int(request.path[1:4]), text="<html>", headers={"Location": "/200"})

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", answer)
    proxy = await aiohttp_server(app)
    for status, code in ((302, 1), (502, 4)):
        done = await cli("call", "auth.whoami", TENANTRPC_URL=str(proxy.make_url(f"/{status}")), code=code)
        assert f"HTTP {status}" in done.stderr
    assert paths == ["/302/rpc", "/502/rpc"]


async def test_completion_knows_commands_procedures_and_keys(cli, admin):
    async def complete(line, **env):
        position = {"COMP_WORDS": f"tenantrpc {line}", "COMP_CWORD": str(len(line.split()))}
        done = await cli(_TENANTRPC_COMPLETE="bash_complete", **position, **env)
        return [word.removeprefix("plain,") for word in done.stdout.split()]

    assert "_TENANTRPC_COMPLETE=bash_complete" in (await cli("completion", "bash")).stdout
    assert await complete("keys r") == ["report-leak", "revoke", "rotate"]
    assert await complete("call invoices.p") == ["invoices.pay"]
    assert await complete("keys revoke k") == [admin.id]
    assert await complete("keys revoke k", TENANTRPC_API_KEY="wrong") == []


def test_help_loads_nothing_slow(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "tenantrpc", "keys", "import", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "tenantrpc.cli.keys.commands" in loaded
    assert not loaded & {"pydantic", "aiohttp", "pymongo", "rich", "asyncio", "ssl"}
