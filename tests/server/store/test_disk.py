"""On a nearly full disk, the server stores no more, and goes on checking and revoking keys."""

import json
import shutil

import pytest

from tests.support.processes import wait_for
from tests.support.waiting import eventually

APP = """
from tenantrpc import Context, Router
own = Router("own")

@own.mutation("add", scope=None)
async def add(ctx: Context) -> None: ...

@own.mutation("clear", scope=None, grows=False)
async def clear(ctx: Context) -> None: ...
"""


async def test_growth_is_refused_until_there_is_room(serve, tmp_path, monkeypatch, caplog):
    (tmp_path / "app.py").write_text(APP)
    server = await serve(data_dir=str(tmp_path), procedures=str(tmp_path / "app.py"))
    admin, operator = await server.new_organization(), await server.new_operator()
    key, persona = await admin.new_key(), await admin.new_persona()
    chat = (await admin.call("chat.createSession", personaId=persona))["id"]
    once = {"Idempotency-Key": "once"}

    async def adding_gives(outcome):
        async def check():
            return await admin.outcome("own.add") == outcome

        await eventually(check)

    with monkeypatch.context() as patch:
        nearly_full = shutil.disk_usage(tmp_path)._replace(free=100_000_000)
        patch.setattr(shutil, "disk_usage", lambda _: nearly_full)
        await adding_gives("STORE_UNAVAILABLE")
        error = await admin.refused("apiKeys.create", name="more", headers=once)
        assert (error.data["httpStatus"], "disk is nearly full" in error.message) == (503, True)
        message = json.dumps({"sessionId": chat, "message": "Hello"})
        stream = await admin.request("GET", "/trpc/chat.streamMessage", params={"input": message})
        assert "disk is nearly full" in await stream.text()

        assert (await admin.call("apiKeys.verify", key=key.key))["valid"]
        assert (await key.request("GET", "/auth/verify")).status == 200
        assert len(await admin.call("apiKeys.list")) == 2
        await admin.call("apiKeys.revoke", id=key.id)
        assert await key.outcome() == "AUTH_KEY_REVOKED"
        await admin.call("chat.deleteSession", sessionId=chat)
        await admin.call("persona.delete", id=persona)
        await admin.call("own.clear")
        await operator.call("orgs.update", id=admin.org, name="Still managed")

    await adding_gives("OK")
    await admin.call("apiKeys.create", name="more", headers=once)
    assert [sum(words in each for each in caplog.messages) for words in ("nearly full", "room again")] == [
        1,
        1,
    ]


@pytest.mark.slow("fault")
async def test_the_command_watches_its_data_folder(launch, first_admin):
    server = launch("--min-free-disk-bytes", 2**60)
    admin = first_admin(server)
    assert [await admin.outcome("apiKeys.create", name="more"), await admin.outcome()] == [
        "STORE_UNAVAILABLE",
        "OK",
    ]
    wait_for(lambda: "tenantrpc-data is nearly full" in server.log)
