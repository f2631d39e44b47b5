"""Walks the operator's procedures, so that a new one is covered without anyone remembering."""

import hashlib
import secrets

import jsonschema
import pytest

from server.auth import key_format
from server.rpc.describe.openrpc import build_document
from tenantrpc.loader.registry import OPERATOR_PROCEDURES, load_procedures
from tests.support import scheduled_app
from tests.support.api import rpc
from tests.support.people import join

DOCUMENT = build_document(OPERATOR_PROCEDURES.values(), for_operator=True)
METHODS = {method["name"]: method for method in DOCUMENT["methods"]}


@pytest.fixture
def server(shared_server):
    return shared_server


def example(name):
    return {param["name"]: param["value"] for param in METHODS[name]["examples"][0]["params"]}


async def test_no_tenants_key_or_cookie_reaches_an_operators_procedure(operator, admin):
    await admin.call("organization.update", requireOrganizationHeader=False)
    lookalike = key_format.generate("trk", "operator", "live").whole
    imported = {"name": "Lookalike", "role": "admin", "scopes": ["*"]}
    await admin.call(
        "apiKeys.import", keys=[imported | {"hash": hashlib.sha256(lookalike.encode()).hexdigest()}]
    )
    relabelled = admin.key.replace("_admin_", "_operator_")[:-6]
    person = await join(admin)
    keys = [admin.key, (await admin.new_token()).key, lookalike, relabelled + key_format.checksum(relabelled)]
    callers = [
        (admin.but(key=key, org=org), "AUTH_INVALID_KEY")
        for key in keys
        for org in (admin.org, None, "operator")
    ]
    callers += [(person, "AUTH_MISSING_KEY"), (admin.but(key=None, org=None), "AUTH_MISSING_KEY")]

    tenants_own = load_procedures()
    for name in [*OPERATOR_PROCEDURES, "auth.whoami"]:
        for caller, reason in callers:
            assert await caller.but(path="/operator/rpc").outcome(name) == reason, name
        if name not in tenants_own:
            assert [await each.outcome(name) for each in (admin, person)] == ["METHOD_NOT_FOUND"] * 2, name
            for path in ("/trpc/", "/api/trpc/", "/operator/trpc/"):
                assert (await admin.post({}, path + name)).status == 404, name
    # The lookalike is a working key of the tenant's all the same.
    assert await admin.but(key=lookalike).outcome() == "OK"


@pytest.mark.parametrize("name", [name for name in METHODS if not METHODS[name]["x-session-only"]])
async def test_the_example_runs_and_fits_the_schema(serve, operator, admin, name):
    params = example(name)
    real = {
        "organizationId": admin.org,
        "id": await operator.new_plan() if name.startswith("plans.") else admin.org,
    }
    if name.startswith("webhooks."):
        real["id"] = (await operator.call("webhooks.create", **example("webhooks.create")))["id"]
    if name == "credits.revoke":
        await operator.grant(admin, params["amount"])
    if name.startswith("jobs."):
        operator = operator.but(url=(await serve(procedures=scheduled_app.__file__)).url)
        real["name"] = "rarely.once"
        real["id"] = (await operator.call("jobs.run", name=real["name"]))["id"]
    params |= {field: value for field, value in real.items() if field in params}
    params |= {"idempotencyKey": secrets.token_hex(4)} if "idempotencyKey" in params else {}
    body = await (await operator.post(rpc(name, params))).json()
    # Left there, they would be sent the events of every later test.
    for webhook in await operator.call("webhooks.list"):
        await operator.call("webhooks.delete", id=webhook["id"])
    jsonschema.validate(
        body["result"], {**METHODS[name]["result"]["schema"], "components": DOCUMENT["components"]}
    )
    assert METHODS[name]["description"]
    assert all(param["description"] for param in METHODS[name]["params"])
    assert "$argon2" not in str(body)


async def test_the_tenants_document_leaves_the_operator_out(operator, admin):
    assert await operator.call("rpc.discover") == DOCUMENT
    tenants = await (await admin.request("GET", "/openrpc.json")).text()
    assert not [
        word for word in ("orgs.", "plans.", "credits.grant", "PLAN_IN_USE", "externalId") if word in tenants
    ]
