import json

import jsonschema

from server.rpc.describe.openrpc import build_document, render
from tenantrpc.loader.registry import load_procedures
from tests.support.node import run_node
from tests.support.processes import ROOT

COMMITTED = ROOT / "openrpc.json"
DOCUMENT = build_document(load_procedures().values())


def test_the_committed_document_is_current():
    assert COMMITTED.read_text() == render(DOCUMENT), "run scripts/generate"


async def test_the_document_parses():
    assert await run_node("parse-openrpc.mjs", COMMITTED) == f"{len(DOCUMENT['methods'])} methods\n"


async def test_it_is_served_without_a_key(admin):
    nobody = admin.but(key=None, org=None)
    served = await (await nobody.request("GET", "/openrpc.json")).json()
    assert served == await nobody.call("rpc.discover") == json.loads(render(DOCUMENT))
    for path in ("/healthz", "/readyz"):
        assert (await nobody.request("GET", path)).status == 200


def test_every_method_is_described_and_its_example_fits_its_schemas():
    for method in DOCUMENT["methods"]:
        assert method["description"]
        assert method["errors"]
        assert all(param["description"] for param in method["params"])
        (example,) = method["examples"]
        schemas = {param["name"]: param["schema"] for param in [*method["params"], method["result"]]}
        for shown in [*example["params"], example["result"]]:
            jsonschema.validate(
                shown["value"], {**schemas[shown["name"]], "components": DOCUMENT["components"]}
            )
