"""A program that was written against a release works with today's code."""

import asyncio
import json
import re
import shutil
import sys
import zipfile

import pytest

from tenantrpc import ApiError, __version__
from tests.releases import describe
from tests.releases.compare_commands import command_breaks
from tests.releases.compare_names import name_breaks
from tests.releases.compare_openrpc import openrpc_breaks, reasons_of
from tests.releases.released import releases_with
from tests.support.node import CLIENTS, tsc
from tests.support.processes import COMMAND, ROOT, clean_environment

TODAYS_SDK = ROOT / "sdks" / "python"


async def output_of(*command, cwd, env):
    process = await asyncio.create_subprocess_exec(
        *command, cwd=cwd, env=clean_environment(env), stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    assert process.returncode == 0, output.decode()
    return output.decode()


def variables_of(client):
    return {"TENANTRPC_URL": client.url, "TENANTRPC_API_KEY": client.key, "TENANTRPC_ORG_ID": client.org}


async def test_every_procedure_and_reason_is_still_there(release, server, http):
    released = release.read("openrpc.json")
    async with http.get(f"{server.url}/openrpc.json") as response:
        assert list(openrpc_breaks(released, await response.json())) == []
    # An app may raise any of them.
    assert [ApiError(reason).reason for reason in reasons_of(released)] == list(reasons_of(released))


@releases_with("operator-openrpc.json")
async def test_every_procedure_of_the_operator_is_still_there(release, operator):
    today = await (
        await operator.request("GET", "/operator/openrpc.json", headers={"X-Organization-ID": None})
    ).json()
    assert list(openrpc_breaks(release.read("operator-openrpc.json"), today)) == []


def test_every_command_flag_and_variable_is_still_there(release):
    assert list(command_breaks(release.read("command-line.json"), describe.command_line())) == []


async def test_commands_that_call_a_server_still_read_their_variables(admin, tmp_path):
    output = await output_of(*COMMAND, "call", "auth.whoami", cwd=tmp_path, env=variables_of(admin))
    assert json.loads(output)["keyId"] == admin.id


def test_every_export_is_still_there(release):
    breaks = set(name_breaks(release.read("exports.json"), describe.exports()))
    # An app with no version of its own has the server's.
    released = release.read("openrpc.json")["info"]["version"]
    assert breaks <= {f"App.__init__(version): default was {released}, and is {__version__}"}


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


@releases_with("typescript-sdk.zip")
@pytest.mark.parametrize("sdk", [pytest.param("released", marks=pytest.mark.slow("packaging")), "today's"])
async def test_a_program_compiles_and_runs_on_the_typescript_sdk(release, sdk, admin, tmp_path):
    with zipfile.ZipFile(release.folder / "typescript-sdk.zip") as released:
        if sdk == "released":
            released.extractall(tmp_path)
        else:
            built = shutil.ignore_patterns("dist", "node_modules")
            shutil.copytree(ROOT / "sdks" / "typescript", tmp_path, ignore=built, dirs_exist_ok=True)
        names = re.findall(r"^export (?:interface|type) (\w+)", released.read("src/types.ts").decode(), re.M)
        names += re.findall(r"\b[A-Z]\w+(?=,| })", released.read("src/index.ts").decode())
    assert {"IssuedKey", "ConflictError", "ClientOptions"} <= set(names)
    # Inside the package, a file can import it by its name, so one run of the compiler does all.
    (tmp_path / "src/names.ts").write_text(f'export type {{ {", ".join(names)} }} from "tenantrpc-client";')
    shutil.copy(release.folder / "sdk_program.ts", tmp_path / "src")
    (tmp_path / "node_modules").symlink_to(CLIENTS / "node_modules")
    await output_of(*tsc(), "--types", "node", cwd=tmp_path, env={})
    assert await output_of("node", "dist/sdk_program.js", cwd=tmp_path, env=variables_of(admin)) == "done\n"


@releases_with("kit_tests.py")
@pytest.mark.slow("packaging")
async def test_tests_written_with_the_testing_kit_still_pass(release, tmp_path):
    for name in ("app.py", "kit_tests.py"):
        shutil.copy(release.folder / name, tmp_path)
    command = [sys.executable, "-m", "pytest", "-q", "--asyncio-mode=auto", "kit_tests.py"]
    assert re.search(r"^\d+ passed", await output_of(*command, cwd=tmp_path, env={}), re.M)
