"""What the build rewrites, what it leaves alone, and what it refuses."""

import shutil
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from hatch_build import NestingError, prefix_imports
from tests.support.processes import ROOT


def rewritten(source):
    return prefix_imports(source.encode(), "file.py", {"server", "server.logs", "schemas"}).decode()


@pytest.mark.parametrize(
    "source",
    [
        "from @server import logs\n",
        "from @schemas.errors import (\n    ApiError,\n)\nfrom @procedures import ROUTERS as ALL",
        "def late():\r\n    from  @server.logs import flush\r\n",
        "\f\nword = 'été'; from @server import a; from @schemas import b\n",
    ],
)
def test_a_from_import_gets_the_prefix_in_place(source):
    assert rewritten(source.replace("@", "")) == source.replace("@", "tenantrpc.")


@pytest.mark.parametrize(
    "source",
    [
        "from .server import a\nfrom . import schemas\n",
        "from serverless import a\nfrom http.server import b\nimport http.server\n",
        'TEMPLATE = """\nfrom server import a\n"""\n# from schemas import b\n',
        '__name__.partition("server."), f"server {x}."\n',
        'open("server.lock"), option("procedures"), import_module("..logs", __package__)\n',
    ],
)
def test_what_only_looks_like_our_import_is_left_alone(source):
    assert rewritten(source) == source


@pytest.mark.parametrize(
    "source",
    [
        "import server",
        "import os, server.logs as logs",
        "from \\\n    server import logs",
        'to_thread(import_module, "server.logs")',
        'import_module(f"server.{name}")',
        'importlib.import_module("schemas")',
        'resources.files("server")',
    ],
)
def test_a_form_that_cannot_be_rewritten_is_refused_with_its_place(source):
    with pytest.raises(NestingError, match=r"^file\.py, line 2: "):
        rewritten(f"pass\n{source}\n")


@pytest.fixture
def build(tmp_path):
    """Builds a tiny product by the real configuration, and returns the text of each file in its wheel."""

    def build(files, version="standard"):
        for name in ("pyproject.toml", "hatch_build.py", "README.md", ".gitignore"):
            shutil.copy(ROOT / name, tmp_path)
        for name, text in {"schemas/version.py": 'VERSION = "1"', **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        [path] = WheelBuilder(str(tmp_path)).build(versions=[version])
        with zipfile.ZipFile(path) as wheel:
            return {name: wheel.read(name).decode() for name in wheel.namelist() if "dist-info" not in name}

    return build


def test_a_build_spares_templates_and_leaves_out_what_git_ignores(build):
    line = "from server import logs\n"
    names = ["tenantrpc/cli.py", "tenantrpc/sdk/runtime/python/_a.py", "server/page.txt", "server/.env"]
    assert build(dict.fromkeys(names, line)) == {
        "tenantrpc/cli.py": "from tenantrpc.server import logs\n",
        "tenantrpc/schemas/version.py": 'VERSION = "1"',
        "tenantrpc/sdk/runtime/python/_a.py": line,
        "tenantrpc/server/page.txt": line,
    }


def test_a_build_fails_on_a_module_named_in_a_string(build):
    # The build loads the hook afresh, so its NestingError is another class.
    with pytest.raises(Exception, match=r"server/web/__init__\.py, line 1: .* no module 'server\.web'"):
        build({"server/web/__init__.py": 'NAME = "server.web"'})


def test_an_editable_install_is_only_a_link_to_the_checkout(build, tmp_path):
    [(name, text)] = build({"tenantrpc/cli.py": "import server"}, "editable").items()
    assert (name.endswith(".pth"), text.strip()) == (True, str(tmp_path))
