"""A short test of the tenantrpc that is installed for INSTALLED_PYTHON. `other-versions` runs it."""

import base64
import json
import os
import subprocess

from aiohttp import ClientSession, DummyCookieJar

from tests.releases.clocked import command_at
from tests.releases.passkey import AT_LOCALHOST, Passkey
from tests.releases.released import HERE, Release
from tests.releases.test_data import changed_answers
from tests.releases.wire import headers_of, metrics_at
from tests.support.api import Client
from tests.support.pdfs import lines, pdf
from tests.support.processes import ServerProcess, clean_environment, free_port

PYTHON = os.environ["INSTALLED_PYTHON"]
RELEASE = Release(HERE / "95958df")
CALLERS = RELEASE.manifest["callers"]
COMMAND = [PYTHON, *command_at(RELEASE.moment)[1:]]

# Some libraries are imported only on first use.
IMPORT_ALL = """
import importlib, pkgutil, tenantrpc
for module in pkgutil.walk_packages(tenantrpc.__path__, "tenantrpc."):
    if not module.name.startswith(("tenantrpc.__main__", "tenantrpc.pytest_plugin", "tenantrpc.sdk.runtime")):
        importlib.import_module(module.name)
"""


async def test_the_server_and_the_commands_work(tmp_path):
    def run(*command, **variables):
        env = clean_environment(variables)
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    run(PYTHON, "-c", IMPORT_ALL)
    run(*COMMAND, "restore", RELEASE.backup)
    port = free_port()
    server = ServerProcess("--procedures", RELEASE.app, "--metrics-port", port, cwd=tmp_path, command=COMMAND)
    try:
        url = server.wait_until_ready().url
        async with ClientSession(cookie_jar=DummyCookieJar()) as http:
            assert await changed_answers(RELEASE, http, url) == []
            assert await metrics_at(http, port)
            await check_files_and_second_factors(Client(http, url, None, None, None))

        admin = CALLERS["second admin"]
        (tmp_path / ".env").write_text(f"TENANTRPC_URL={url}\nTENANTRPC_API_KEY={admin['key']}\n")
        create = ("keys", "create", "Wire", "--expires", "90d", "--json")
        made = json.loads(run(*COMMAND, *create, TENANTRPC_ORG_ID=admin["organization"]))
        assert made["expiresAt"].startswith("2100-04-15")
    finally:
        status = server.stop()
    assert status == 0, server.log


async def check_files_and_second_factors(nobody):
    text = "Возврат денег занимает пять рабочих дней. Доставка бесплатна для всех заказов."
    for name, raw, expected in (
        ("a.pdf", pdf(lines("Hello")), "Hello"),
        ("a.txt", text.encode("cp1251"), text),
    ):
        file = {"name": name, "data": base64.b64encode(raw).decode()}
        read = await nobody.call("sources.readFile", headers=headers_of(CALLERS["second admin"]), **file)
        assert read["parts"][0]["text"] == expected

    browser = {"headers": headers_of(CALLERS["browser"]) | AT_LOCALHOST}
    asked = await nobody.call("session.challengePasskey", **browser)
    proof = Passkey(RELEASE.manifest["member"]["passkey"]).prove(asked["options"])
    await nobody.call("session.stepUp", passkey=proof, **browser)
    await nobody.call("session.removeTotp", **browser)
    assert (await nobody.call("session.beginTotp", **browser))["qrCode"].startswith("data:image/svg")
