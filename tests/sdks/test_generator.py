import ast
import asyncio
import copy
import json
import keyword
import re
import unicodedata

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from server.settings import SetupError
from tenantrpc.cli.main import tenantrpc
from tenantrpc.cli.sdk import sdk
from tenantrpc.sdk import python, typescript
from tenantrpc.sdk.api import read_api
from tenantrpc.sdk.names import assign, snake_case
from tenantrpc.sdk.output import MARK
from tenantrpc.sdk.python_types import MODEL_ATTRIBUTES, docstring
from tenantrpc.sdk.source import own_document
from tenantrpc.sdk.typescript_types import comment
from tests.sdks.programs import ODD_PROCEDURES
from tests.support.example_counts import examples
from tests.support.processes import ROOT, run_cli

GENERATORS = {"python": python.generate, "typescript": typescript.generate}
SMALL = {
    "openrpc": "1.3.2",
    "info": {"version": "2.1.0rc1"},
    "methods": [
        {
            "name": "notes.list",
            "x-kind": "query",
            "params": [{"name": "cursor", "schema": {"type": ["string", "null"]}}],
            "result": {"name": "result", "schema": {"$ref": "#/components/schemas/Page"}},
        }
    ],
    "components": {
        "schemas": {
            "Page": {
                "properties": {
                    "items": {"type": "array", "items": {"properties": {"n": {"enum": [1], "default": 1}}}},
                    "nextCursor": {"anyOf": [{"type": "string", "format": "date-time"}, {"type": "null"}]},
                },
                "required": ["items"],
            }
        },
        "errors": {"Gone": {"data": {"reasons": {"NOT_FOUND": {"code": "NOT_FOUND"}}}}},
    },
}
NOTES = SMALL["methods"][0]
TEXT = st.text(st.characters(exclude_categories=()) | st.sampled_from("\"'\\*/@\n _Aa1"), max_size=30)


def generate(language, out, *arguments):
    arguments = [language, "--out", str(out), *map(str, arguments)]
    env = {"TENANTRPC_PROCEDURES": None}
    # click keeps the first help option that it makes, and other tests read the command's flags.
    return CliRunner().invoke(sdk, arguments, catch_exceptions=False, env=env, **tenantrpc.context_settings)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from places(item, (*path, step))


def changed(path, value):
    root = parent = [copy.deepcopy(SMALL)]
    *steps, last = (0, *path)
    for step in steps:
        parent = parent[step]
    parent[last] = value
    return root[0]


@pytest.mark.parametrize("language", GENERATORS)
def test_the_committed_sdk_is_current(language):
    expected = GENERATORS[language](read_api(own_document(None)))
    built = re.compile(r"(^|/)(dist|node_modules|__pycache__|\.\w+_cache)/|package-lock.json|\.tgz$")
    folder = ROOT / "sdks" / language
    names = [str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()]
    found = {name: (folder / name).read_text() for name in names if not built.search(name)}
    assert all(MARK in text for text in found.values())
    stale = sorted(name for name in found | expected if found.get(name) != expected.get(name))
    assert stale == [], "run scripts/generate"


@pytest.mark.parametrize("language", GENERATORS)
async def test_procedures_a_file_and_a_url_give_the_same_sdk(serve, tmp_path, language):
    server = await serve(procedures=ODD_PROCEDURES)
    (tmp_path / "saved.json").write_text(json.dumps(own_document(ODD_PROCEDURES)), encoding="utf-16")
    # Another process has another hash seed.
    run_cli("sdk", language, "--out", "own", "--procedures", ODD_PROCEDURES, cwd=tmp_path, check=True)
    expected = contents(tmp_path / "own")
    assert any("odd.echo" in text for text in expected.values())
    for at, source in enumerate([tmp_path / "saved.json", server.url, f"{server.url}/openrpc.json"]):
        await asyncio.to_thread(generate, language, tmp_path / str(at), "--from", source)
        assert contents(tmp_path / str(at)) == expected
    with pytest.raises(SetupError, match="status 404"):
        await asyncio.to_thread(generate, language, tmp_path / "none", "--from", f"{server.url}/elsewhere")


@pytest.mark.parametrize("language", GENERATORS)
async def test_a_flag_or_the_operators_document_gives_the_operators_sdk(serve, tmp_path, language):
    server = await serve()
    await server.new_operator()
    sources = [["--operator", "--from", server.url], ["--from", f"{server.url}/operator/openrpc.json"]]
    generate(language, tmp_path / "own", "--operator")
    expected = contents(tmp_path / "own")
    assert "# tenantrpc-operator-client" in expected["README.md"]
    for at, flags in enumerate(sources):
        await asyncio.to_thread(generate, language, tmp_path / str(at), *flags)
        assert contents(tmp_path / str(at)) == expected
    wrong = generate(language, tmp_path / "none", "--operator", "--from", ROOT / "openrpc.json")
    assert (wrong.exit_code, "the tenants' document" in wrong.stderr) == (2, True)


def test_files_of_the_users_own_are_kept(tmp_path):
    own = {"pyproject.toml": "[project]\n", "notes.txt": "mine"}
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(SetupError, match=r"did not make: pyproject\.toml\. Nothing was written"):
        generate("python", tmp_path)
    assert contents(tmp_path) == own
    assert "pyproject.toml, which this command had not made" in generate("python", tmp_path, "--force").stderr
    again = generate("python", tmp_path)
    assert (again.exit_code, again.stderr, contents(tmp_path)["notes.txt"]) == (0, "", "mine")
    with pytest.raises(SetupError, match="Cannot write"):
        generate("python", tmp_path / "notes.txt" / "sdk")
    assert generate("python", tmp_path, "--from", "a.json", "--procedures", "a.py").exit_code == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("<html>", "is not JSON"),
        ([], "must be a JSON object"),
        ({"openapi": "3.1.0"}, "'openrpc': field required"),
        (changed(["methods", 0, "name"], "notes"), "words with dots"),
        (changed(["methods"], [NOTES, NOTES | {"name": "notes.list.all"}]), "both a method and a namespace"),
        (changed(["methods"], SMALL["methods"] * 2), "'notes.list' is listed twice"),
        (changed(["methods", 0, "params", 0, "schema"], {"type": "text"}), "cursor': 'text' is not"),
        (changed(["components", "schemas"], {}), "Page' is not one of"),
        (changed(["components", "schemas", "Page"], {"$ref": "#/components/schemas/Page"}), "as itself"),
    ],
)
def test_a_bad_document_is_refused_by_cause(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "doc.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(SetupError, match=cause):
        generate("typescript", tmp_path / "out", "--from", tmp_path / "doc.json")
    assert not (tmp_path / "out").exists()


KEYWORDS = st.sampled_from(["type", "enum", "const", "anyOf", "allOf", "items", "prefixItems", "properties"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT | st.sampled_from(["object", "array"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYWORDS | TEXT, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=examples(150))
@given(st.sampled_from(list(places(SMALL))), JSON)
def test_any_document_is_refused_or_gives_valid_source(path, value):
    try:
        api = read_api(changed(path, value))
    except SetupError as error:
        assert str(error).isprintable()
        return
    for name, text in (python.generate(api) | typescript.generate(api)).items():
        source = text.encode()
        if re.fullmatch(r".*/(models|inputs|client|errors|_procedures)\.py", name):
            ast.parse(source)


@given(st.sets(TEXT | st.sampled_from(["import", "import_", "aB", "a_b", "ª"])))
def test_python_names_are_distinct_identifiers(names):
    given_names = list(assign(names, snake_case).values())
    assert len(set(given_names)) == len(names)
    for name in given_names:
        assert name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")
        assert name == unicodedata.normalize("NFKC", name)


def test_no_field_can_hide_an_attribute_of_a_model():
    assert {name for name in dir(BaseModel) if not name.startswith("_")} <= set(MODEL_ATTRIBUTES)


@given(TEXT)
def test_a_description_stays_a_comment(text):
    for written in docstring(text):
        assert isinstance(ast.literal_eval(written), str)
    for written in comment(text):
        assert written.index("*/", 2) == len(written) - 2
