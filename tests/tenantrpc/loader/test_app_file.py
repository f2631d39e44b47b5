import json

import jsonschema
import pytest

from server.rpc.describe.openrpc import build_document
from server.settings import SetupError
from tenantrpc.loader.registry import load_procedures
from tests.support.api import rpc
from tests.support.processes import ROOT, run_cli

EXAMPLE = ROOT / "examples" / "invoices.py"
BILL = {"customer": "Example Ltd", "total": "120.50", "due": "2030-01-31"}
HEAD = """from datetime import datetime
from pydantic import BaseModel, Field
from tenantrpc import ApiError, Context, Router
own = Router("own")
"""
PING = '@own.query("ping", scope=None)\nasync def ping(ctx: Context) -> str:\n    return "pong"\n'


@pytest.fixture
async def server(serve):
    return await serve(procedures=str(EXAMPLE))


def test_the_example_is_short():
    assert len(EXAMPLE.read_text().splitlines()) < 50


async def test_organizations_and_environments_do_not_see_each_others_invoices(admin, stranger):
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    tenants = [admin, stranger, sandbox]
    invoices = [await tenant.call("invoices.create", **BILL) for tenant in tenants]
    assert invoices[0] == {**BILL, "id": invoices[0]["id"], "paid": False}
    unknown = await admin.refused("invoices.pay", id="rec_unknown")
    for tenant, own in zip(tenants, invoices, strict=True):
        for foreign in (invoice for invoice in invoices if invoice != own):
            error = await tenant.refused("invoices.pay", id=foreign["id"])
            assert (error.reason, error.message) == ("NOT_FOUND", unknown.message)
    for tenant, own in zip(tenants, invoices, strict=True):
        assert await tenant.call("invoices.unpaid") == [own]
        assert await tenant.call("invoices.pay", id=own["id"]) == {**own, "paid": True}
        assert await tenant.call("invoices.unpaid") == []


async def test_own_procedures_get_keys_scopes_and_limits(admin):
    assert await admin.but(key="").outcome("invoices.unpaid") == "AUTH_MISSING_KEY"
    assert await (await admin.new_key()).outcome("invoices.unpaid") == "SCOPE_MISSING"
    reader = await admin.new_key(scopes=["invoices:read"])
    assert await reader.outcome("invoices.unpaid") == "OK"
    assert await reader.outcome("invoices.create", **BILL) == "SCOPE_MISSING"
    limited = await admin.new_key(
        scopes=["invoices:read", "invoices:write"],
        extraWindows=[{"max": 1, "timeWindow": 3_600_000, "appliesTo": "invoices.create"}],
        quota={"max": 2, "period": "month", "appliesTo": "invoices"},
    )
    assert [await limited.outcome("invoices.create", **BILL) for _ in "12"] == ["OK", "RATE_LIMIT_EXCEEDED"]
    assert [await limited.outcome("invoices.unpaid") for _ in "12"] == ["OK", "QUOTA_EXCEEDED"]
    assert await limited.outcome("auth.whoami") == "OK"
    error = await admin.refused("invoices.create", **BILL | {"total": "-1", "tax": 1})
    assert sorted(error.paths) == [["tax"], ["total"]]


async def test_own_procedures_are_on_every_transport_and_in_the_document(admin):
    plain = (await (await admin.post(BILL, "/trpc/invoices.create")).json())["result"]["data"]
    wrapped = await (await admin.post({"json": BILL}, "/api/trpc/invoices.create")).json()
    batch = await (await admin.post([rpc("invoices.create", list(BILL.values()))])).json()
    made = [plain, wrapped["result"]["data"]["json"], batch[0]["result"]]
    assert (await (await admin.request("GET", "/trpc/invoices.unpaid")).json())["result"]["data"] == made
    document = await (await admin.request("GET", "/openrpc.json")).json()
    (method,) = (each for each in document["methods"] if each["name"] == "invoices.create")
    assert (method["x-scope"], method["summary"]) == ("invoices:write", "Bill a customer.")
    jsonschema.validate(plain, {**method["result"]["schema"], "components": document["components"]})


async def test_a_plain_datetime_needs_a_zone(serve, tmp_path):
    (tmp_path / "app.py").write_text(
        HEAD + "class Slot(BaseModel):\n    starts_at: datetime = Field(alias='startsAt')\n"
        "class Plan(BaseModel):\n    slots: dict[str, list[Slot]]\n"
        '@own.query("echo", scope=None)\n'
        "async def echo(ctx: Context, params: Plan) -> Plan:\n    return params\n"
    )
    admin = await (await serve(procedures=str(tmp_path / "app.py"))).new_organization()
    echoed = await admin.call("own.echo", slots={"a": [{"startsAt": "2030-01-31T10:00:00+01:00"}]})
    assert echoed == {"slots": {"a": [{"startsAt": "2030-01-31T09:00:00.000Z"}]}}
    for text, cause in (("2030-01-31T10:00:00", "no time zone"), ("0001-01-01T00:00:00+01:00", "years")):
        error = await admin.refused("own.echo", slots={"a": [{"startsAt": text}]})
        assert error.paths == [["slots", "a", 0, "startsAt"]]
        assert cause in error.message


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "There is no file at "),
        ("x = 1\n", "app.py declares no procedures."),
        (HEAD, "app.py declares no procedures."),
        (HEAD + "def broken(:\n", "app.py, line 5: SyntaxError: "),
        (HEAD + "import json\njson.loads('')\n", "app.py, line 6: JSONDecodeError: Expecting value"),
        (HEAD + "import not_installed\n", "app.py, line 5: ModuleNotFoundError: No module named 'not_i"),
        (HEAD + "import faulty\n", "faulty.py, line 2: ZeroDivisionError: division by zero"),
        (HEAD + "raise SystemExit(0)\n", "app.py, line 5: SystemExit: 0"),
        (HEAD + "raise OSError('mongodb://app:hunter2@db')\n", "app.py, line 5: OSError: mongodb://[redac"),
        (HEAD.replace('"own"', '"apiKeys"') + PING, "app.py, line 5: The namespace 'apiKeys' is built in."),
        (HEAD.replace('"own"', '"rpc"') + PING, "app.py, line 5: The namespace 'rpc' is built in."),
        (HEAD + PING + PING, "app.py, line 8: own.ping is already declared at app.py, line 5."),
        (HEAD + PING.replace(" -> str", ""), "app.py, line 5: The procedure own.ping has no return annot"),
        (HEAD + PING.replace(": Context", ""), "app.py, line 5: The procedure own.ping has no annotation"),
        (HEAD + PING.replace("async ", ""), "app.py, line 5: The procedure own.ping is not an async func"),
        (HEAD + PING.replace("ctx: Context", "p: BaseModel"), "app.py, line 5: The procedure own.ping must"),
        (
            HEAD + "from typing import Callable\n" + PING.replace("-> str", "-> Callable"),
            "app.py, line 6: JSON Schema cannot describe the input or result of own.ping",
        ),
    ],
)
def test_a_bad_file_fails_by_file_line_and_cause(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "faulty.py").write_text("\n1 / 0\n")
    if source:
        (tmp_path / "app.py").write_text(source)
    with pytest.raises(SetupError) as failure:
        load_procedures("app.py")
    assert str(failure.value).startswith(message)
    assert "\n" not in str(failure.value)


def test_serve_ends_on_a_bad_file_before_it_makes_any_data(tmp_path):
    (tmp_path / "app.py").write_text(HEAD + "1 / 0\n")
    done = run_cli("serve", "--port", "0", "--procedures", "app.py", cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr == "Error: app.py, line 5: ZeroDivisionError: division by zero\n"
    assert not (tmp_path / "tenantrpc-data").exists()


def write_project(folder):
    """Every name in it is also that of one of our packages, models or libraries."""
    files = {
        "procedures.py": "import server.routes\nfrom server.routes import own\nprint('loading')\n",
        "schemas.py": "from pydantic import BaseModel\nclass ApiKey(BaseModel):\n    word: str\n",
        "orjson.py": "WORD = 'theirs'\n",
        "server/routes.py": "from __future__ import annotations\nimport schemas\n"
        "from ..schemas import ApiKey\n"
        + HEAD
        + '@own.query("word", scope=None)\nasync def word(ctx: Context) -> schemas.ApiKey:\n'
        "    from orjson import WORD\n    return ApiKey(word=WORD)\n",
    }
    (folder / "server").mkdir(parents=True)
    for name, source in files.items():
        (folder / name).write_text(source)
    return folder / "procedures.py"


def test_a_file_runs_once_in_a_process_and_keeps_out_of_the_printed_document(tmp_path, capsys):
    path = write_project(tmp_path / "app")
    assert load_procedures(str(path)).keys() == load_procedures(str(path)).keys() > {"own.word"}
    assert capsys.readouterr() == ("", "loading\n")
    document = json.loads(run_cli("openrpc", "--procedures", path, cwd=tmp_path).stdout)
    assert document["methods"][-1]["name"] == "own.word"


async def test_workers_load_a_project_whose_files_share_our_names(launch, first_admin, tmp_path):
    write_project(tmp_path / "app")
    server = launch("--procedures", "app/procedures.py", "--workers", "2")
    assert await first_admin(server).call("own.word") == {"word": "theirs"}


async def test_a_result_that_json_cannot_carry_fails_only_its_own_call(serve, tmp_path):
    (tmp_path / "huge.py").write_text(HEAD + PING.replace("-> str", "-> int").replace('"pong"', "2**80"))
    admin = await (await serve(procedures=str(tmp_path / "huge.py"))).new_organization()
    made, failed = await (
        await admin.post([rpc("apiKeys.create", {"name": "k"}), rpc("own.ping", id=2)])
    ).json()
    assert (made["result"]["name"], failed["error"]["data"]["reason"]) == ("k", "INTERNAL")


def test_a_model_named_like_a_built_in_one_renames_only_itself(tmp_path):
    model = "class Persona(BaseModel):\n    mood: str\n"
    (tmp_path / "shop.py").write_text(HEAD + model + PING.replace("-> str", "-> Persona"))
    document = build_document(load_procedures(str(tmp_path / "shop.py")).values())
    results = {method["name"]: method["result"]["schema"].get("$ref") for method in document["methods"]}
    assert results["persona.get"] == "#/components/schemas/Persona"
    assert results["own.ping"] == "#/components/schemas/ShopPersona"
    assert list(document["components"]["schemas"]["ShopPersona"]["properties"]) == ["mood"]
