"""The installed wheel, used from inside a project. One file, so that a parallel run builds only once."""

import json
import re
import shutil
import sys
import tarfile
from pathlib import Path

import pytest
from yarl import URL

from tests.support.api import Client
from tests.support.pdfs import lines, pdf, upload
from tests.support.processes import ROOT, ServerProcess, wait_for
from tests.support.streams import subscribe
from tests.wheel.installation import Installation, run
from tests.wheel.project import FILES, write_project

NESTED = ("procedures", "schemas", "server")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("installed"))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return write_project(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="module")
def strict_mypy(installed, tmp_path_factory):
    """The command, with one cache for all its runs, so that only the first has to analyse the wheel."""
    return [installed.python, "-m", "mypy", "--strict", "--cache-dir", tmp_path_factory.mktemp("mypy")]


@pytest.fixture(params=["helpdesk", "shipments"])
def example(request, tmp_path):
    return shutil.copytree(ROOT / "examples" / request.param, tmp_path / request.param)


@pytest.fixture(scope="module")
def serving(installed, project):
    # Unlike the command, `python -m` puts the project's modules first on the path, in the workers too.
    command = [installed.python, "-m", "tenantrpc"]
    process = ServerProcess("--procedures", "procedures.py", "--workers", "2", cwd=project, command=command)
    try:
        yield process.wait_until_ready()
    finally:
        process.stop()


@pytest.fixture
def client(serving, http):
    return Client(http, serving.url, *serving.first_admin(), "")


def files_in(folder):
    """The text of each file, by its path within `folder`."""
    return {
        path.relative_to(folder).as_posix(): path.read_text()
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }


def test_it_adds_one_name(installed):
    assert [re.sub(r"-.+\.dist-info", " metadata", name) for name in installed.added] == [
        "tenantrpc",
        "tenantrpc metadata",
    ]


def test_the_sdist_holds_only_what_builds_the_wheel(installed):
    with tarfile.open(installed.sdist) as sdist:
        assert {Path(name).parts[1] for name in sdist.getnames()} == {
            *("tenantrpc", *NESTED, "hatch_build.py", "pyproject.toml", "requirements.txt"),
            *(".gitignore", "LICENSE", "PKG-INFO", "README.md"),
        }


def test_the_docker_context_holds_what_builds_the_wheel(installed):
    let_in = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
    with tarfile.open(installed.sdist) as sdist:
        assert {Path(name).parts[1] for name in sdist.getnames()} - let_in == {".gitignore", "PKG-INFO"}


def test_every_file_is_the_sources_but_for_the_prefix_of_imports(installed):
    source = files_in(ROOT / "tenantrpc")
    for package in NESTED:
        source |= {f"{package}/{name}": text for name, text in files_in(ROOT / package).items()}
    prefix = re.compile(rf"(?<=from )tenantrpc\.(?=({'|'.join(NESTED)})\b)")
    shipped = {name: prefix.sub("", text) for name, text in files_in(installed.site / "tenantrpc").items()}
    assert shipped.keys() == source.keys()
    assert [name for name in source if shipped[name] != source[name]] == []


def test_every_module_imports_and_none_takes_one_of_the_projects(installed, project):
    modules = [
        ".".join(path.relative_to(installed.site).with_suffix("").parts).removesuffix(".__init__")
        for path in (installed.site / "tenantrpc").rglob("*.py")
    ]
    script = "import sys\nfor name in sys.argv[1:]: __import__(name)\nprint(*sys.modules)"
    loaded = set(run(installed.python, "-c", script, *modules, cwd=project).split())
    assert loaded >= {*modules, *(f"tenantrpc.{package}" for package in NESTED)}
    assert loaded.isdisjoint(NESTED)


def test_a_script_of_the_project_imports_its_own_modules_and_ours(installed, project):
    assert run(installed.python, "script.py", cwd=project).splitlines() == [
        str(project / name) for name in ("procedures.py", "schemas/__init__.py", "server.py")
    ]


def test_the_project_tests_its_procedures_with_pytest(installed, project, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    assert "1 passed" in run(installed.python, "-m", "pytest", "test_shop.py", cwd=project)


def test_strict_mypy_sees_our_types_in_the_project(strict_mypy, project):
    report = run(*strict_mypy, "typed.py", cwd=project, status=1)
    assert re.findall(r"^(.+?):(\d+): error: .*\[([\w-]+)\]$", report, re.M) == [
        ("typed.py", str(number), line.partition("  # ")[2])
        for number, line in enumerate(FILES["typed.py"].splitlines(), 1)
        if "  # " in line
    ]


def test_an_example_passes_its_own_tests(installed, example):
    count = (example / "test_app.py").read_text().count("def test_")
    assert f" {count} passed in " in run(installed.python, "-m", "pytest", cwd=example)


def test_an_example_passes_strict_mypy(strict_mypy, example):
    report = run(*strict_mypy, ".", cwd=example)
    assert report == "Success: no issues found in 2 source files\n"


def test_the_openrpc_document_is_the_committed_one(installed, project):
    assert run(installed.command, "openrpc", cwd=project) == (ROOT / "openrpc.json").read_text()


def test_a_model_named_like_a_built_in_one_is_described_as_in_a_checkout(installed, project, tmp_path):
    arguments = ["openrpc", "--procedures", project / "procedures.py"]
    document = run(installed.command, *arguments, cwd=project)
    assert {"Persona", "ShopPersona"} <= json.loads(document)["components"]["schemas"].keys()
    assert document == run(sys.executable, "-m", "tenantrpc", *arguments, cwd=tmp_path)


@pytest.mark.parametrize("language", ["python", "typescript"])
def test_a_generated_sdk_is_the_committed_one(installed, project, tmp_path, language):
    run(installed.command, "sdk", language, "--from", ROOT / "openrpc.json", "--out", tmp_path, cwd=project)
    generated = files_in(tmp_path)
    assert len(generated) > 5
    assert [
        name for name in generated if generated[name] != (ROOT / "sdks" / language / name).read_text()
    ] == []


async def test_json_rpc_serves_built_in_procedures_and_the_projects(client):
    reader = await client.new_key(scopes=["personas:read"])
    assert await reader.call("shop.keeper") == {"mood": "cheerful"}
    assert (await client.call("shop.order", item="tea"))["item"] == "tea"
    assert (await client.refused("shop.order", item="unicorn")).message == "We have none."
    assert (await reader.refused("shop.order", item="tea")).status == 403


async def test_a_pdf_is_read_in_a_child_process(client):
    contents = await client.call("sources.readFile", **upload(pdf(lines("Refunds take a week."))))
    assert contents["parts"] == [{"title": "Policy", "text": "Refunds take a week."}]


async def test_trpc_serves_a_batch(client):
    response = await client.request("GET", "/trpc/shop.keeper,auth.whoami?batch=1")
    keeper, whoami = await response.json()
    assert keeper == {"result": {"data": {"mood": "cheerful"}}}
    assert client.org in json.dumps(whoami["result"]["data"])


async def test_a_subscription_streams(client):
    stream = await (await subscribe(client, "shop.spell", {"item": "tea"})).finish()
    assert (stream.events, stream.outcome) == (["t", "e", "a"], "OK")


@pytest.mark.parametrize("page", ["/dashboard", "/docs"])
async def test_a_page_is_served_with_the_files_that_it_links(client, page):
    response = await client.request("GET", page)
    assert (response.status, response.content_type) == (200, "text/html")
    links = re.findall(r'(?:src|href)="([^"]+\.(?:js|css|svg))"', await response.text())
    files = [await client.request("GET", response.url.join(URL(link))) for link in links]
    assert {(file.status, file.content_type) for file in files} == {
        (200, kind) for kind in ("text/javascript", "text/css", "image/svg+xml")
    }


async def test_a_log_line_names_its_logger_as_in_a_checkout(client, serving):
    assert await client.outcome("shop.crash") == "INTERNAL"
    [line] = wait_for(lambda: [line for line in serving.log.splitlines() if "a bug" in line])
    assert json.loads(line)["logger"].startswith("server.")


def test_an_operators_command_runs_beside_the_server(installed, project, serving):
    assert serving.first_admin()[0] in run(installed.command, "orgs", "list", "--json", cwd=project)
