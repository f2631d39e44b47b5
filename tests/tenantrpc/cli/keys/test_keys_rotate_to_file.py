"""`keys rotate --if-due --write`."""

import asyncio
import json
import os
import signal
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from server.auth.hashing import sha256_hex
from tests.support.key_times import get_key, in_days, rotate
from tests.support.processes import COMMAND, clean_environment

CRON = ("keys", "rotate", "--if-due", "--write", "keys/api.key")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "keys").mkdir()
    return tmp_path / "keys/api.key"


@pytest.fixture
async def key(admin, file):
    """A key that may rotate itself, which the file holds."""
    key = await admin.new_key(scopes=["keys:read", "keys:write"])
    file.write_text(key.key + "\n")
    return key


async def make_due(admin):
    await admin.call("organization.update", maxSecretAgeDays=10)


def held(key, file):
    return key.but(key=file.read_text().strip())


async def assert_settled(admin, key, file):
    """The file has the current secret, the old one has a day, and nothing is left beside the file."""
    stored = await get_key(admin, key)
    assert held(key, file).key.startswith(stored["start"])
    assert stored["previousStart"] == key.record["start"]
    assert datetime.fromisoformat(stored["previousExpiresAt"]) <= datetime.now(UTC) + timedelta(days=1)
    assert await held(key, file).outcome() == await key.outcome() == "OK"
    assert (list(file.parent.iterdir()), file.stat().st_mode & 0o777) == ([file], 0o600)


async def test_it_is_quiet_until_due_and_overlapping_runs_rotate_once(cli, admin, key, file):
    quiet = await cli(*CRON, TENANTRPC_API_KEY="")
    assert (quiet.stdout, quiet.stderr, held(key, file).key) == ("", "", key.key)
    await make_due(admin)
    runs = await asyncio.gather(*(cli(*CRON, TENANTRPC_API_KEY=key.key) for _ in range(3)))
    assert sorted(bool(run.stdout + run.stderr) for run in runs) == [False, False, True]
    assert held(key, file).key not in str(runs)
    assert len((await admin.call("audit.list", action="key.rotated"))["items"]) == 1
    await assert_settled(admin, key, file)


# Kills the command at a step of its own, with a signal that it cannot clean up after.
DYING = """
import os, runpy, signal, sys
event, word = sys.argv.pop(1), sys.argv.pop(1)
def die(name, arguments):
    if name == event and word in str(arguments):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(die)
runpy.run_module("tenantrpc", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("event", "word", "signer"),
    [
        ("urllib.Request", "apiKeys.rotate", "itself"),
        ("os.rename", "api.key", "itself"),
        ("os.rename", "api.key", "admin"),
        ("urllib.Request", "apiKeys.finishRotation", "itself"),
    ],
)
async def test_kill_9_at_any_step_leaves_a_working_key_and_the_next_run_finishes(
    cli, variables, tmp_path, admin, key, file, event, word, signer
):
    await make_due(admin)
    arguments, env = (CRON, {"TENANTRPC_API_KEY": ""}) if signer == "itself" else ((*CRON, key.id), {})
    process = await asyncio.create_subprocess_exec(
        COMMAND[0], "-c", DYING, event, word, *arguments, cwd=tmp_path, env=clean_environment(variables | env)
    )
    assert await process.wait() == -signal.SIGKILL
    # Far longer than the grace that was asked for, since the next run may be days away.
    response = await held(key, file).request("GET", "/trpc/auth.whoami")
    assert (response.status, response.headers["X-Key-Expires-At"] > in_days(9)) == (200, True)
    await cli(*arguments, **env)
    await assert_settled(admin, key, file)


async def test_a_call_that_arrives_after_its_repeat_changes_nothing(cli, admin, key, file, aiohttp_server):
    late = []

    async def forward(request):
        call = await request.json()
        if call["method"] == "apiKeys.rotate" and not late:
            late.append(call)
            return web.Response(status=504)
        reply = await admin.but(key=request.headers["X-API-Key"]).post(call)
        return web.json_response(await reply.json(), status=reply.status)

    app = web.Application()
    app.router.add_post("/rpc", forward)
    await make_due(admin)
    await cli(*CRON, TENANTRPC_URL=str((await aiohttp_server(app)).make_url("")))
    assert await key.outcome("apiKeys.rotate", **late[0]["params"]) == "INVALID_INPUT"
    await assert_settled(admin, key, file)


async def test_it_refuses_what_would_lose_a_secret(cli, admin, key, file):
    async def refusal(text, *arguments):
        file.write_text(text)
        done = await cli("keys", "rotate", "--write", file, *arguments, code=1)
        assert (file.read_text(), list(file.parent.iterdir())) == (text, [file])
        return done.stderr

    assert "more than a key" in await refusal(f"API_KEY={key.key}\n", key.id)
    assert f"secret of {admin.id}" in await refusal(admin.key, key.id)
    assert "Cannot use" in (await cli("keys", "rotate", key.id, "--write", "no/such/folder", code=1)).stderr
    assert (await get_key(admin, key))["rotatedAt"] is None
    new = await rotate(admin, key)
    assert "Someone else has rotated" in await refusal(key.key, "--if-due")
    assert await key.outcome() == await new.outcome() == "OK"
    await admin.call("apiKeys.update", id=key.id, enabled=False)
    assert "is disabled" in await refusal(new.key, key.id, "--if-due")


async def test_a_first_run_fills_the_file_behind_a_link_and_can_end_the_old_secret(
    cli, admin, file, tmp_path
):
    (tmp_path / "link").symlink_to(file)
    done = await cli("keys", "rotate", "--write", "link", "--grace", "0", "--json")
    assert (json.loads(done.stdout)["id"], held(admin, file).key in done.stdout) == (admin.id, False)
    assert [await admin.outcome(), await held(admin, file).outcome()] == ["AUTH_INVALID_KEY", "OK"]
    assert (tmp_path / "link").is_symlink()


async def test_an_admin_rotates_an_imported_key_in_the_file_of_another_user(cli, admin, file):
    text = f"sk_{admin.org}=="
    await admin.call("apiKeys.import", keys=[{"name": "old", "hash": sha256_hex(text)}])
    file.write_text(text)
    owner = 4321 if os.geteuid() == 0 else os.geteuid()
    os.chown(file, owner, -1)
    await make_due(admin)
    await cli(*CRON)
    assert (held(admin, file).key[:4], file.stat().st_uid) == ("trk_", owner)
    assert await held(admin, file).outcome() == await admin.but(key=text).outcome() == "OK"
    assert (await get_key(admin, admin))["rotatedAt"] is None
