import json
import re
import shutil

import pytest

from tenantrpc.loader.registry import load_api
from tenantrpc.sdk.archives import build_archive
from tenantrpc.sdk.typescript import generate_built
from tests.sdks.faults import check_faults
from tests.sdks.programs import HERE, ODD_PROCEDURES, PRODUCT, SHOP, generate, generate_odd, run, run_as
from tests.support.node import CLIENTS, tsc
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
    """A folder outside the checkout, with the command `install` run in it and `scripts` compiled."""

    def __init__(self, folder, install, *scripts):
        self._node = require_program("node")
        require_program("npm")
        if not TOOLS.is_dir():
            missing("tests/clients/node_modules")
        self._folder = shutil.copytree(HERE / "typescript", folder / "project")
        # The compiler, tRPC and Node's types are found here, so that nothing is downloaded.
        (folder / "node_modules").symlink_to(TOOLS)
        for config in list(folder.glob("*/tsconfig.json")):
            config.with_name("node_modules").symlink_to(TOOLS)
        (self._folder / "package.json").write_text('{"type": "module"}')
        self.shell(install)
        if scripts:
            self._compile(scripts)

    def _compile(self, scripts):
        # The package's build does not read trpc.d.ts, and skipLibCheck would pass over it under that name.
        declared = self._folder.glob("node_modules/**/trpc.d.ts")
        files = [*scripts, *(str(shutil.copy(file, file.with_name("checked.ts"))) for file in declared)]
        (self._folder / "tsconfig.json").write_text(json.dumps({"compilerOptions": STRICT, "files": files}))
        run(*tsc(), cwd=self._folder)

    def shell(self, command, cache="cache"):
        offline = {"npm_config_offline": "true", "npm_config_audit": "false"}
        env = offline | {"npm_config_cache": str(self._folder.parent / cache)}
        return run("sh", "-c", command, cwd=self._folder, env=env)

    async def run(self, client, *arguments, **variables):
        return await run_as(client, self._node, *arguments, cwd=self._folder, env=variables)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("typescript")
    built = shutil.ignore_patterns("dist", "node_modules")
    shutil.copytree(ROOT / "sdks" / "typescript", folder / "sdk", ignore=built)
    (install,) = re.findall(r"npm pack PATH .*", (folder / "sdk" / "README.md").read_text())
    return Project(folder, install.replace("PATH", "../sdk"), "built-in.ts", "app-router.ts")


@pytest.mark.parametrize("script", ["built-in.js", "app-router.js"])
async def test_the_installed_sdk_is_typed_and_calls_a_server(project, admin, script):
    assert await project.run(admin, script) == "passed\n"


async def test_faults_and_retries(project, admin, aiohttp_server):
    await check_faults(admin, aiohttp_server, lambda cases: project.run(admin, "faults.mjs", cases))


async def test_an_operators_odd_procedures(serve, tmp_path):
    project = Project(tmp_path, generate_odd("typescript", tmp_path / "sdk"), "odd.ts")
    admin = await (await serve(procedures=ODD_PROCEDURES, max_streams_per_key=2)).new_organization()
    assert await project.run(admin, "odd.js") == "passed\n"


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    # One as a server hands it out, and one from its source.
    (folder / "desk.tgz").write_bytes(build_archive(load_api(PRODUCT), generate_built, ""))
    desk = "npm install ../desk.tgz"
    shop = generate("typescript", folder / "the shop", "--procedures", SHOP, "--name", "@corner/shop")
    return Project(folder, f"{desk} && {shop}", "product.ts", "values.ts")


async def test_two_products_side_by_side(products, serve):
    desk = await (await serve(procedures=PRODUCT)).new_organization()
    shop = await (await serve(procedures=SHOP)).new_organization()
    variables = {"CORNER_SHOP_URL": shop.url, "CORNER_SHOP_API_KEY": shop.key, "CORNER_SHOP_ORG_ID": shop.org}
    assert await products.run(desk, "product.js", **variables) == "passed\n"


@pytest.mark.parametrize("part", ["plain", "asPydanticWrites"])
async def test_values_come_back_equal_or_are_refused_by_field(products, serve, part):
    desk = await (await serve(procedures=PRODUCT)).new_organization()
    assert await products.run(desk, "values.js", part, TZ="Asia/Tokyo") == "passed\n"


def test_npm_ci_installs_what_was_last_installed(tmp_path):
    def generate_shop(file):
        return generate("typescript", tmp_path / "shop", "--procedures", file, "--name", "@corner/shop")

    def namespaces_after_ci(cache):
        """With a cache of its own, as on another machine."""
        script = 'import { Client } from "@corner/shop"; console.log(Object.keys(new Client()).join())'
        return project.shell(f"npm ci --silent && node --input-type=module -e '{script}'", cache)

    project = Project(tmp_path, generate_shop(SHOP))
    # The same name and version, with other procedures.
    app = tmp_path / "app.py"
    app.write_text('from tenantrpc import App\napp = App(title="Corner Shop", version="1.2.0", builtins=[])')
    install = generate_shop(app)
    assert "orders" in namespaces_after_ci("second")
    project.shell(install)
    shutil.rmtree(tmp_path / "shop")
    assert namespaces_after_ci("third") == "auth\n"


async def test_the_operators_client(serve, cleared_mongo_url, tmp_path):
    install = generate("typescript", tmp_path / "sdk", "--operator")
    assert "trpc" not in re.findall(r"[a-z]+", (tmp_path / "sdk/package.json").read_text())
    assert list((tmp_path / "sdk").glob("trpc*")) == []
    project = Project(tmp_path, install, "as-operator.ts")
    server = await serve(mongo_url=cleared_mongo_url)
    admin, operator = await server.new_organization(), await server.new_operator()
    assert await project.run(admin, "as-operator.js", TENANTRPC_OPERATOR_KEY=operator.key) == "passed\n"


def test_the_compiled_runtime_is_that_of_its_source(tmp_path):
    def contents(folder):
        return {file.name: file.read_text() for file in folder.iterdir()}

    tsc()
    run(ROOT / "scripts/compile-runtime", tmp_path, cwd=ROOT)
    assert contents(tmp_path) == contents(ROOT / "tenantrpc/sdk/runtime/compiled"), "Run scripts/generate."
