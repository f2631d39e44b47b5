import shutil
import sys
import sysconfig

import pytest

from tests.sdks.faults import check_faults
from tests.sdks.programs import HERE, ODD_PROCEDURES, PRODUCT, SHOP, generate, generate_odd, run, run_as
from tests.support.processes import ROOT


class Project:
    """A folder outside the checkout, with the SDK built from `source` and installed."""

    def __init__(self, source, folder, name="tenantrpc-client"):
        self._packages = []
        self._folder = shutil.copytree(HERE / "python", folder / "project")
        self._site = folder / "site"
        self.install(source, name)

    def install(self, source, name):
        folder, package = self._folder.parent, name.replace("-", "_")
        self._packages.append(self._site / package)
        run(
            sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source, cwd=folder
        )
        (wheel,) = folder.glob(f"{package}-*.whl")
        # With no index, this also shows that the dependencies are ones that this environment has.
        pip = [sys.executable, "-m", "pip", "install", "--no-index"]
        assert f"Would install {name}" in run(*pip, "--dry-run", wheel, cwd=folder)
        run(*pip, "--no-deps", "--target", self._site, wheel, cwd=folder)

    def check_types(self, script, cache):
        mypy = [sys.executable, "-m", "mypy", "--strict", "--cache-dir", cache]
        run(*mypy, script, *self._packages, cwd=self._folder)

    async def run(self, client, *arguments, **variables):
        # -S leaves out the link to the checkout; the dependencies come from this environment.
        env = {"PYTHONPATH": f"{self._site}:{sysconfig.get_path('purelib')}"}
        python = [sys.executable, "-S", "-W", "error::UserWarning", "-W", "error::SyntaxWarning"]
        return await run_as(client, *python, *arguments, cwd=self._folder, env=env | variables)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project(ROOT / "sdks" / "python", tmp_path_factory.mktemp("python"))


@pytest.fixture(scope="module")
def mypy_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("mypy")


async def test_the_installed_sdk_is_typed_and_calls_a_server(project, mypy_cache, admin):
    assert await project.run(admin, "built_in.py") == "passed\n"
    project.check_types("built_in.py", mypy_cache)


@pytest.mark.parametrize("flavour", ["sync", "async"])
async def test_faults_and_retries(project, admin, aiohttp_server, flavour):
    await check_faults(admin, aiohttp_server, lambda cases: project.run(admin, "faults.py", flavour, cases))


async def test_an_operators_odd_procedures(serve, mypy_cache, tmp_path):
    generate_odd("python", tmp_path / "sdk")
    project = Project(tmp_path / "sdk", tmp_path)
    admin = await (await serve(procedures=ODD_PROCEDURES, max_streams_per_key=2)).new_organization()
    assert await project.run(admin, "odd.py") == "passed\n"
    project.check_types("odd.py", mypy_cache)


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    generate("python", folder / "desk", "--procedures", PRODUCT)
    generate("python", folder / "shop", "--procedures", SHOP, "--name", "shop-sdk")
    project = Project(folder / "desk", folder, "cafe-desk-client")
    project.install(folder / "shop", "shop-sdk")
    return project


async def test_two_products_side_by_side(products, serve, mypy_cache):
    desk = await (await serve(procedures=PRODUCT)).new_organization()
    shop = await (await serve(procedures=SHOP)).new_organization()
    variables = {"CORNER_SHOP_URL": shop.url, "CORNER_SHOP_API_KEY": shop.key, "CORNER_SHOP_ORG_ID": shop.org}
    assert await products.run(desk, "product.py", **variables) == "passed\n"
    products.check_types("product.py", mypy_cache)


@pytest.mark.parametrize("part", ["plain", "as_pydantic_writes"])
async def test_values_come_back_equal_or_are_refused_by_field(products, serve, part):
    desk = await (await serve(procedures=PRODUCT)).new_organization()
    assert await products.run(desk, "values.py", part) == "passed\n"


async def test_the_operators_client(serve, cleared_mongo_url, mypy_cache, tmp_path):
    generate("python", tmp_path / "sdk", "--operator")
    project = Project(tmp_path / "sdk", tmp_path, "tenantrpc-operator-client")
    server = await serve(mongo_url=cleared_mongo_url)
    admin, operator = await server.new_organization(), await server.new_operator()
    assert await project.run(admin, "as_operator.py", TENANTRPC_OPERATOR_KEY=operator.key) == "passed\n"
    project.check_types("as_operator.py", mypy_cache)
