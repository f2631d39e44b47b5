import json
import re
import shutil

import pytest

from tests.sdks.faults import check_faults
from tests.sdks.programs import HERE, ODD_PROCEDURES, generate, generate_odd, run, run_as
from tests.support.node import CLIENTS
from tests.support.processes import ROOT, missing, require_program

TOOLS = CLIENTS / "node_modules"
STRICT = {
    "strict": True,
    "module": "nodenext",
    "target": "es2022",
    "verbatimModuleSyntax": True,
    "types": ["node"],
    "skipLibCheck": True,
}


class Project:
    """A folder outside the checkout, with the SDK at `folder/sdk` installed and `scripts` compiled."""

    def __init__(self, folder, *scripts):
        self._node, npm = require_program("node"), require_program("npm")
        if not TOOLS.is_dir():
            missing("tests/clients/node_modules")
        self._folder = shutil.copytree(HERE / "typescript", folder / "project")
        # The compiler, tRPC and Node's types are found here, so that nothing is downloaded.
        (folder / "node_modules").symlink_to(TOOLS)
        (folder / "sdk" / "node_modules").symlink_to(TOOLS)
        (self._folder / "package.json").write_text('{"type": "module"}')
        offline = {"npm_config_offline": "true", "npm_config_cache": str(folder / "cache")}
        run(npm, "install", "--install-links", "--no-audit", folder / "sdk", cwd=self._folder, env=offline)
        # The package's build does not read trpc.d.ts, and skipLibCheck would pass over it under that name.
        declared = self._folder.glob("node_modules/tenantrpc-client/trpc.d.ts")
        files = [*scripts, *(str(shutil.copy(file, file.with_name("checked.ts"))) for file in declared)]
        (self._folder / "tsconfig.json").write_text(json.dumps({"compilerOptions": STRICT, "files": files}))
        run(self._node, TOOLS / "typescript" / "bin" / "tsc", cwd=self._folder)

    async def run(self, client, *arguments, **variables):
        return await run_as(client, self._node, *arguments, cwd=self._folder, env=variables)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("typescript")
    built = shutil.ignore_patterns("dist", "node_modules")
    shutil.copytree(ROOT / "sdks" / "typescript", folder / "sdk", ignore=built)
    return Project(folder, "built-in.ts", "app-router.ts")


@pytest.mark.parametrize("script", ["built-in.js", "app-router.js"])
async def test_the_installed_sdk_is_typed_and_calls_a_server(project, admin, script):
    assert await project.run(admin, script) == "passed\n"


async def test_faults_and_retries(project, admin, aiohttp_server):
    await check_faults(admin, aiohttp_server, lambda cases: project.run(admin, "faults.mjs", cases))


async def test_an_operators_odd_procedures(serve, tmp_path):
    generate_odd("typescript", tmp_path / "sdk")
    project = Project(tmp_path, "odd.ts")
    admin = await (await serve(procedures=ODD_PROCEDURES, max_streams_per_key=2)).new_organization()
    assert await project.run(admin, "odd.js") == "passed\n"


async def test_the_operators_client(serve, empty_mongo_url, tmp_path):
    generate("typescript", tmp_path / "sdk", "--operator")
    assert "trpc" not in re.findall(r"[a-z]+", (tmp_path / "sdk/package.json").read_text())
    assert list((tmp_path / "sdk").glob("trpc*")) == []
    project = Project(tmp_path, "as-operator.ts")
    server = await serve(mongo_url=empty_mongo_url)
    admin, operator = await server.new_organization(), await server.new_operator()
    assert await project.run(admin, "as-operator.js", TENANTRPC_OPERATOR_KEY=operator.key) == "passed\n"
