"""Walks the registry, so that a new procedure is covered without anyone remembering."""

import jsonschema
import pytest

from server.rpc.describe.openrpc import build_document
from tenantrpc.loader.registry import load_procedures
from tests.support import depot
from tests.support.api import rpc
from tests.support.people import BEHIND_PROXY, join
from tests.support.streams import subscribe

DOCUMENT = build_document(load_procedures().values())
METHODS = {method["name"]: method for method in DOCUMENT["methods"]}
GUARDED = [name for name, method in METHODS.items() if not method["x-public"]]
KEYED = [name for name in GUARDED if not METHODS[name]["x-session-only"]]


def id_prefixes(schema):
    """An id's schema is known by its example, such as key_0663…"""
    if "$ref" in schema:
        return set()
    own = {example[:3] for example in schema.get("examples", []) if str(example)[3:6] == "_06"}
    nested = [*schema.get("anyOf", []), *([schema["items"]] if "items" in schema else [])]
    return own.union(*map(id_prefixes, nested))


ID_PARAMS = [
    (name, param["name"])
    for name in KEYED
    for param in METHODS[name]["params"]
    if id_prefixes(param["schema"]) and param["name"] != "after"
]


async def make_one_of_each(admin):
    """One id for each prefix. A new kind of id fails the walk until it is made here."""
    persona = await admin.new_persona()
    # The server never looks up a name that is reserved for examples.
    webhook = (await admin.call("webhooks.create", url="https://example.com/", events=["webhook.test"]))["id"]
    return {
        "whk": webhook,
        "dlv": (await admin.call("webhooks.test", id=webhook))["id"],
        "org": admin.org,
        "key": (await admin.new_key()).id,
        "mem": await admin.new_member(email=f"{admin.org}@example.com"),
        "per": persona,
        "ses": (await admin.call("chat.createSession", personaId=persona))["id"],
        "src": (await admin.call("sources.create", personaId=persona, title="Refunds", text="Soon."))["id"],
    }


@pytest.fixture
def server(shared_server):
    return shared_server


@pytest.fixture(scope="module")
async def foreign(shared_server):
    """The ids of another organization, which no test may see or change."""
    stranger = await shared_server.new_organization("Another organization")
    return await make_one_of_each(stranger) | {"admin": stranger.id}


def params_for(name, ids, also=None):
    """The documented example, with real ids."""
    method = METHODS[name]
    params = {param["name"]: param["value"] for param in method["examples"][0]["params"]}
    for param in method["params"]:
        if param["name"] in (*params, also) and (prefixes := id_prefixes(param["schema"])):
            real = ids[prefixes.pop()]
            params[param["name"]] = [real] if param["schema"].get("type") == "array" else real
    return params


async def attempt(client, name, params, headers=None):
    """Calls a procedure of any kind. Returns its reason, its message and its results."""
    if METHODS[name]["x-kind"] == "subscription":
        stream = await (await subscribe(client, name, params, headers=headers)).finish()
        return stream.outcome, stream.error["message"] if stream.error else "", stream.events
    body = await (await client.post(rpc(name, params), headers=headers)).json()
    if "error" in body:
        return body["error"]["data"]["reason"], body["error"]["message"], []
    return "OK", "", [body["result"]]


def test_every_id_param_is_recognized():
    named_like_ids = {
        (name, param["name"])
        for name in KEYED
        for param in METHODS[name]["params"]
        if param["name"] in ("id", "ids") or param["name"].endswith(("Id", "Ids"))
    }
    # These only filter a list that is already the caller's; test_audit.py covers them.
    assert named_like_ids - set(ID_PARAMS) == {("audit.list", "targetId"), ("audit.list", "actorId")}


async def test_every_procedure_refuses_a_missing_key_and_a_wrong_organization(admin, stranger):
    for name in GUARDED:
        for headers, reason in [
            ({"X-API-Key": None}, "AUTH_MISSING_KEY"),
            ({"X-Organization-ID": None}, "ORG_MISSING"),
            ({"X-Organization-ID": stranger.org}, "ORG_MISMATCH"),
            ({"X-API-Key": stranger.key}, "ORG_MISMATCH"),
        ]:
            assert (await attempt(admin, name, {}, headers))[0] == reason, name
        if name not in KEYED:
            assert (await attempt(admin, name, {}))[0] == "SESSION_REQUIRED", name


async def test_every_procedure_refuses_a_key_without_its_scope(admin):
    ids = await make_one_of_each(admin)
    bare = await admin.new_key(role="admin", scopes=[])
    for name in KEYED:
        if METHODS[name]["x-scope"]:
            assert (await attempt(bare, name, params_for(name, ids)))[0] == "SCOPE_MISSING", name


@pytest.mark.parametrize(("name", "param"), ID_PARAMS)
async def test_another_organizations_id_reads_like_an_unknown_one(admin, foreign, name, param):
    own = await make_one_of_each(admin)
    unknown = {prefix: f"{prefix}_unknown" for prefix in own}

    async def with_id_from(ids, client=admin):
        return await attempt(
            client, name, params_for(name, own, param) | {param: params_for(name, ids, param)[param]}
        )

    refusal = await with_id_from(foreign)
    assert refusal[0] == "NOT_FOUND"
    assert refusal == await with_id_from(unknown)
    test_key = await admin.new_key(role="admin", scopes=["*"], environment="test")
    if METHODS[name]["x-scope"] != "org:write" and "mem" not in id_prefixes(
        next(each for each in METHODS[name]["params"] if each["name"] == param)["schema"]
    ):
        assert (await with_id_from(own, test_key))[0] == "NOT_FOUND"
    # The same call passes with the caller's own id, so it was the id that was refused.
    assert (await with_id_from(own))[0] == "OK"


@pytest.mark.parametrize("name", KEYED)
async def test_the_example_runs_fits_the_schema_and_shows_no_other_tenant(admin, foreign, name):
    own = await make_one_of_each(admin)
    reason, message, results = await attempt(admin, name, params_for(name, own))
    assert reason == "OK", message
    assert results
    schema = {**METHODS[name]["result"]["schema"], "components": DOCUMENT["components"]}
    for result in results:
        jsonschema.validate(result, schema)
        assert not [leak for leak in (*foreign.values(), "$argon2") if leak in str(result)]


async def test_every_route_refuses_all_but_a_key_with_its_scope_and_its_own_ids(serve):
    server = await serve(procedures=depot.__file__, **BEHIND_PROXY)
    admin, stranger = await server.new_organization(), await server.new_organization()
    bare = await admin.new_key(role="admin", scopes=[])
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    person = await join(admin)

    async def attempt(client, route, record_id):
        reply = await client.request(route.method, route.path.format(id=record_id), json={})
        return reply.status, (await reply.text()).replace(reply.headers["X-Request-ID"], "")

    routes = [route for route in server.runtime.api.routes if not route.procedure.public]
    assert routes
    for route in routes:
        own = (await (await admin.post({"number": admin.org + str(route)}, "/parcels")).json())["id"]
        for client, reason in [
            (admin.but(key=None), "AUTH_MISSING_KEY"),
            (person, "AUTH_MISSING_KEY"),
            (admin.but(org=None), "ORG_MISSING"),
            (admin.but(key=stranger.key), "ORG_MISMATCH"),
            (bare, "SCOPE_MISSING"),
        ]:
            assert f'"reason":"{reason}"' in (await attempt(client, route, own))[1], route
        if "{id}" in route.path:
            unknown = await attempt(admin, route, "rec_unknown")
            assert unknown[0] == 404
            assert [await attempt(each, route, own) for each in (stranger, sandbox)] == [unknown] * 2, route
        assert (await attempt(admin, route, own))[0] < 300, route
