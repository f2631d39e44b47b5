"""A program that was written against a release works with today's code."""

import asyncio
import json
import sys

import pytest

from tenantrpc import ApiError
from tests.releases import describe
from tests.releases.compare_commands import command_breaks
from tests.releases.compare_names import name_breaks
from tests.releases.compare_openrpc import openrpc_breaks, reasons_of
from tests.support.processes import COMMAND, ROOT, clean_environment

TODAYS_SDK = ROOT / "sdks" / "python"


async def output_of(*command, cwd, env):
    process = await asyncio.create_subprocess_exec(
        *command, cwd=cwd, env=clean_environment(env), stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    assert process.returncode == 0
    return output.decode()


def variables_of(client):
    return {"TENANTRPC_URL": client.url, "TENANTRPC_API_KEY": client.key, "TENANTRPC_ORG_ID": client.org}


async def test_every_procedure_and_reason_is_still_there(release, server, http):
    released = release.read("openrpc.json")
    async with http.get(f"{server.url}/openrpc.json") as response:
        assert list(openrpc_breaks(released, await response.json())) == []
    # An app may raise any of them.
    assert [ApiError(reason).reason for reason in reasons_of(released)] == list(reasons_of(released))


def test_every_command_flag_and_variable_is_still_there(release):
    assert list(command_breaks(release.read("command-line.json"), describe.command_line())) == []


async def test_commands_that_call_a_server_still_read_their_variables(admin, tmp_path):
    output = await output_of(*COMMAND, "call", "auth.whoami", cwd=tmp_path, env=variables_of(admin))
    assert json.loads(output)["keyId"] == admin.id


def test_every_export_is_still_there(release):
    assert list(name_breaks(release.read("exports.json"), describe.exports())) == []


async def test_every_name_of_the_python_sdk_is_still_there(release, tmp_path):
    async def names_in(sdk):
        command = [sys.executable, "-P", describe.__file__, "sdk"]
        return json.loads(await output_of(*command, cwd=tmp_path, env={"PYTHONPATH": str(sdk)}))

    released, today = await asyncio.gather(names_in(release.folder / "python-sdk.zip"), names_in(TODAYS_SDK))
    assert {"Client.api_keys.rotate", "models.ApiKey.total_requests"} <= released.keys()
    assert list(name_breaks(released, today)) == []


@pytest.mark.parametrize("sdk", ["released", "today's"])
async def test_a_program_runs_on_the_python_sdk(release, sdk, admin, tmp_path):
    path = release.folder / "python-sdk.zip" if sdk == "released" else TODAYS_SDK
    env = variables_of(admin) | {"PYTHONPATH": str(path)}
    assert (
        await output_of(sys.executable, release.folder / "sdk_program.py", cwd=tmp_path, env=env) == "done\n"
    )
