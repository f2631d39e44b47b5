"""What a generated package is called, and what it leaves out."""

import ast
import json
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from packaging.version import Version

from server.settings import SetupError
from tenantrpc.sdk import python, typescript
from tenantrpc.sdk.api import read_api
from tenantrpc.sdk.package import name_package
from tenantrpc.sdk.source import own_document
from tests.sdks.programs import PRODUCT, generate
from tests.support.example_counts import examples


def api_of(title="tenantrpc", version="1.0.0", **info):
    errors = {"NotFound": {"data": {"reasons": {"NOT_FOUND": {"code": "NOT_FOUND"}}}}}
    info |= {"title": title, "version": version}
    return read_api({"openrpc": "1.3.2", "info": info, "methods": [], "components": {"errors": errors}})


@pytest.mark.parametrize(
    ("title", "given_name", "module", "prefix", "base_error"),
    [
        ("tenantrpc", None, "tenantrpc_client", "TENANTRPC", "TenantRpcError"),
        ("tenantrpc", "Acme-SDK", "acme_sdk", "ACME", "AcmeError"),
        ("Helpdesk", "desk", "desk", "HELPDESK", "HelpdeskError"),
        ("Größe & Jo's", None, "grosse_jos_client", "GROSSE_JOS", "GrosseJosError"),
        ("3D Print", None, "app_3d_print_client", "APP_3D_PRINT", "App3dPrintError"),
        ("Помощь", "help-client", "help_client", "HELP", "HelpError"),
        ("Not Found", None, "not_found_client", "NOT_FOUND", "NotFoundClientError"),
        ("Value", None, "value_client", "VALUE", "ValueClientError"),
    ],
)
def test_names(title, given_name, module, prefix, base_error):
    package = name_package(api_of(title), "pip", given_name)
    assert (package.module, package.prefix, package.base_error) == (module, prefix, base_error)


@pytest.mark.parametrize(
    ("title", "registry", "given_name", "cause"),
    [
        ("Помощь 24", "pip", None, "Give one, such as --name"),
        ("🎉", "npm", None, "Give one, such as --name"),
        *(("A", "pip", name, "cannot be a package's name") for name in ("", "../a", "3d", "@a/b", "a b")),
        *(("A", "npm", name, "cannot be a package's name") for name in ("-a", "a/b", "é", "a\n")),
        *(("A", "pip", name, "is taken") for name in ("json", "class", "typing-extensions")),
        ("A", "npm", "events", "is taken"),
    ],
)
def test_a_name_that_would_not_work_is_refused(title, registry, given_name, cause):
    with pytest.raises(SetupError, match=cause):
        name_package(api_of(title), registry, given_name)


@pytest.mark.parametrize(
    ("version", "pip", "npm"),
    [
        ("1.2.0+build.5", "1.2.0", "1.2.0"),
        ("1.2.0-rc.01", "1.2.0rc1", "1.2.0-rc.1"),
        ("1.2.0-alpha", "1.2.0a0", "1.2.0-alpha"),
        ("1.2.0-nightly..5", "1.2.0.dev0", "1.2.0-nightly.5"),
        ("soon", "0.0.0", "0.0.0"),
    ],
)
def test_versions(version, pip, npm):
    api = api_of(version=version)
    assert (name_package(api, "pip").version, name_package(api, "npm").version) == (pip, npm)


@settings(max_examples=examples(60))
@given(
    st.text(st.characters() | st.sampled_from("aZ9é \"'\\{}*/\n"), max_size=8),
    st.none() | st.text("aZ9-_.", max_size=5),
    st.text("ab01.-+", max_size=5),
)
def test_any_title_gives_a_valid_package_or_is_refused(title, given_name, suffix):
    api = api_of(title, f"1.2.3{suffix}")
    try:
        files = python.generate(api, given_name)
    except SetupError as error:
        assert "--name" in str(error) and str(error).isprintable()
        return
    project = tomllib.loads(files["pyproject.toml"])
    (module,) = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert module.isidentifier() and module.isascii()
    assert Version(project["project"]["version"]).release == (1, 2, int(re.match(r"\d+", f"3{suffix}")[0]))
    ast.parse(files[f"{module}/__init__.py"])
    manifest = json.loads(typescript.generate(api, given_name)["package.json"])
    assert manifest["name"] == project["project"]["name"]


@pytest.mark.parametrize("language", [python, typescript])
def test_a_product_has_its_own_name_and_no_trace_of_what_it_left_out(language):
    files = language.generate(read_api(own_document(PRODUCT)))
    assert '# cafe-desk-client\n\nA typed client of Café "Desk", version 1.2.0' in files["README.md"]
    text = "\n".join(files.values())
    left_out = r"chat|persona|\bsources\b|MODEL_FAILED|LAST_ADMIN|api_?keys|tenantrpc.client|TENANTRPC_"
    assert re.findall(f"(?i).*(?:{left_out}).*", text) == []


@pytest.mark.parametrize("language", ["python", "typescript"])
def test_the_operators_client_follows_the_title(language, tmp_path):
    generate(language, tmp_path / "sdk", "--operator", "--procedures", PRODUCT)
    readme = (tmp_path / "sdk" / "README.md").read_text()
    assert "# cafe-desk-operator-client\n" in readme
    assert "CAFE_DESK_URL and CAFE_DESK_OPERATOR_KEY" in readme
