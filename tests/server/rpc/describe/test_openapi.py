import functools
import importlib
import json
import sys
from pathlib import Path

import jsonschema
import pytest
from click.testing import CliRunner
from openapi_python_client import Config, Project
from openapi_python_client.config import ConfigFile, MetaType
from openapi_python_client.parser import GeneratorData
from openapi_spec_validator import OpenAPIV31SpecValidator, validate

from server.rpc.api import Api
from server.rpc.describe.openapi import build_openapi
from server.rpc.describe.openrpc import render
from tenantrpc.cli.main import tenantrpc
from tenantrpc.loader.registry import load_api
from tests.procedures.test_every_procedure import KEYED, METHODS, make_one_of_each, params_for
from tests.server.rpc.declare.test_model_table import drawn
from tests.support import awkward_shapes, model_table, shop
from tests.support.people import BEHIND_PROXY, visitor
from tests.support.processes import ROOT

HELPDESK = "examples/helpdesk/app.py"
ODD_APPS = [
    "tests/sdks/odd_procedures.py",
    "tests/sdks/product_app.py",
    "tests/support/awkward_shapes.py",
    "tests/support/model_table.py",
]


async def served_to(client):
    return await (await client.but(key=None, org=None).request("GET", "/openapi.json")).json()


@functools.cache
def _own_part_as_text(path):
    api = load_api(str(ROOT / path))
    repeats = ("Before", "Events", "Stored")
    own = {
        name: each
        for name, each in api.procedures.items()
        if not (each.is_built_in or name.endswith(repeats))
    }
    api = Api(own, api.app)
    return render(build_openapi(api.document, api.schemas))


def own_part_of(path):
    """The document without the built-ins, and without the table's repeats of each type."""
    return json.loads(_own_part_as_text(path))


def read_by_generator(document, folder):
    """Return the generator's project, once it has read every operation with no warning."""
    config = Config.from_sources(ConfigFile(post_hooks=[]), MetaType.NONE, Path(), "utf-8", False, folder)
    read = GeneratorData.from_dict(document, config=config)
    groups = read.endpoint_collections_by_tag.values()
    assert [*read.errors, *(error for group in groups for error in group.parse_errors)] == []
    assert sum(len(group.endpoints) for group in groups) == len(document["paths"])
    return Project(openapi=read, config=config)


@pytest.fixture
def generate(tmp_path, monkeypatch):
    """Generates a client, and gives a function that imports its modules."""
    monkeypatch.syspath_prepend(tmp_path)

    def generate(document):
        assert not read_by_generator(document, tmp_path / "generated").build()
        assert len(list(tmp_path.glob("generated/api/*/[!_]*.py"))) == len(document["paths"])
        importlib.invalidate_caches()
        return lambda name: importlib.import_module(f"generated.{name}")

    yield generate
    for name in [name for name in sys.modules if name.partition(".")[0] == "generated"]:
        del sys.modules[name]


def client_for(module, key):
    return module("client").AuthenticatedClient(key.url, key.key, headers={"X-Organization-ID": key.org})


async def described_reply(document, client, name, body):
    """Make a call, and check its reply against what the document says of that very status."""
    response = await client.post(body, f"/trpc/{name}")
    described = document["paths"][f"/trpc/{name}"]["post"]["responses"][str(response.status)]
    if "$ref" in described:
        described = document["components"]["responses"][described["$ref"].rpartition("/")[2]]
    reply, schema = await response.json(), described["content"]["application/json"]["schema"]
    jsonschema.Draft202012Validator({**schema, "components": document["components"]}).validate(reply)
    if "error" in reply:
        assert f"`{reply['error']['data']['reason']}`" in described["description"]
    ours = {name.lower() for name in response.headers if name.lower().startswith(("x-", "retry-"))}
    assert ours <= set(map(str.lower, described["headers"]))
    return response.status


async def test_the_built_ins_are_valid_and_every_reply_fits(server, admin, tmp_path):
    document = await served_to(admin)
    validate(document, cls=OpenAPIV31SpecValidator)
    read_by_generator(document, tmp_path)
    assert list(document["paths"]) == [f"/trpc/{name}" for name in METHODS]
    assert json.loads(CliRunner().invoke(tenantrpc, ["openapi"]).output) == document
    ids = await make_one_of_each(admin)
    for name in KEYED:
        if METHODS[name]["x-kind"] == "query":
            assert await described_reply(document, admin, name, params_for(name, ids)) == 200, name
        elif METHODS[name]["x-kind"] == "mutation":
            other = await server.new_organization()
            params = params_for(name, await make_one_of_each(other))
            assert await described_reply(document, other, name, params) == 200, name


@pytest.mark.parametrize("path", ODD_APPS)
def test_odd_models_are_valid_and_the_generator_skips_nothing(path, tmp_path):
    document = own_part_of(path)
    validate(document, cls=OpenAPIV31SpecValidator)
    read_by_generator(document, tmp_path)


async def test_replies_with_odd_models_fit(serve):
    admin = await (await serve(procedures=model_table.__file__)).new_organization()
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    document, misfits = own_part_of(ODD_APPS[-1]), []
    for name, (_, inputs) in model_table.CASES.items():
        if f"/trpc/table.{name}" in document["paths"]:
            try:
                assert await described_reply(document, admin, f"table.{name}", drawn(inputs)[-1]) == 200
            except jsonschema.ValidationError as error:
                misfits.append((name, error.message))
    assert misfits == []


async def test_an_app_is_described_with_its_refusals(serve, clock):
    admin = await (await serve(procedures=shop.__file__, **BEHIND_PROXY)).new_organization()
    document = await served_to(admin)
    assert (document["info"]["title"], document["info"]["version"]) == ("Corner Shop", "1.2.0")
    assert not [
        path
        for path in document["paths"]
        if path.startswith(("/trpc/persona", "/trpc/session", "/trpc/orgs"))
    ]
    assert "personaId" not in json.dumps(document)
    nobody = visitor(admin)
    limited = await admin.new_key(rateLimitMax=1, rateLimitTimeWindow=60_000)
    for client, name, body, status in [
        (admin, "apiKeys.list", {}, 200),
        (admin, "orders.lines.add", {"item": 5}, 400),
        (admin.but(key="wrong"), "orders.lines.add", {}, 401),
        (limited, "orders.lines.add", {}, 403),
        (admin, "apiKeys.get", {"id": "key_unknown"}, 404),
        (admin, "orders.lines.add", {"item": "gold"}, 409),
        (admin, "orders.lines.add", {"item": "silk"}, 502),
        *((limited, "orders.caller", {}, status) for status in (200, 429)),
        *((nobody, "chat.hours", {}, status) for status in (200, 200, 429)),
    ]:
        assert await described_reply(document, client, name, body) == status


async def test_each_operation_says_who_may_call_it_and_how_it_answers(admin):
    paths = (await served_to(admin))["paths"]
    create, listing, stream, me, login = (
        paths[f"/trpc/{name}"]["post"]
        for name in ("persona.create", "persona.list", "chat.streamMessage", "session.me", "session.login")
    )
    assert create["security"][0] == {"ApiKey": ["personas:write"], "Organization": []}
    assert (me["security"], login["security"]) == ([{"Session": []}, {"SessionOverHttp": []}], [])
    assert create["parameters"] == [{"$ref": "#/components/parameters/IdempotencyKey"}]
    assert "parameters" not in listing
    assert [each["requestBody"]["required"] for each in (create, listing, me)] == [True, False, True]
    assert "requestBody" not in paths["/trpc/auth.whoami"]["post"]
    refused = await admin.post({}, "/trpc/chat.streamMessage")
    assert [refused.content_type] == list(stream["responses"][str(refused.status)]["content"])


async def test_a_generated_client_works_the_helpdesk(serve, generate):
    admin = await (await serve(procedures=str(ROOT / HELPDESK))).new_organization()
    document = await served_to(admin)
    validate(document, cls=OpenAPIV31SpecValidator)
    module = generate(document)
    models = module("models")
    async with client_for(module, admin) as client:
        me = await module("api.auth.auth_whoami").asyncio(client=client)
        assert me.result.data.key_id == admin.id
        create = module("api.tickets.tickets_create")
        made = await create.asyncio(
            client=client, body=models.NewTicket(title="Jam"), idempotency_key="first"
        )
        page = await module("api.tickets.tickets_list").asyncio(client=client)
        assert page.result.data.items == [made.result.data]
        refused = await create.asyncio_detailed(client=client, body=models.NewTicket(title=5))
        assert (refused.status_code, refused.parsed.error.data.issues[0].path) == (400, ["title"])


async def test_a_generated_client_sends_only_what_it_is_given(serve, generate):
    admin = await (await serve(procedures=awkward_shapes.__file__)).new_organization()
    module = generate(own_part_of("tests/support/awkward_shapes.py"))
    sent = {"order": "-name", "ratio": 1.0, "mixed": "a", "raw": "text", "leaves": [{"a": [[1]]}]}
    async with client_for(module, admin) as client:
        task = module("models").TaskInput.from_dict(sent)
        changed = await module("api.shapes.shapes_change").asyncio(client=client, body=task)
        assert changed.result.data.to_dict() == sent
        whole = await module("api.shapes.shapes_task").asyncio(client=client, body=task)
        assert (whole.result.data.status, whole.result.data.order) == ("open", "-name")
        assert (await module("api.shapes.shapes_sum").asyncio(client=client, body=[1, 2])).result.data == 3
