"""Walks the registry, so that a new procedure, route or job is covered without anyone remembering."""

import re
from typing import get_type_hints

import jsonschema
import pytest

from schemas.jobs import JobStatus
from server.auth.records import OPERATOR_ID, PLANS
from server.jobs.documents import JOBS
from server.ratelimit.backends.mongo_ledgers import COUNTERS
from server.rpc.describe.openrpc import build_document
from server.services.operator.holdings import HOLDINGS
from server.services.webhooks.deliveries import DELIVERIES
from server.usage.failures import FAILURES
from server.usage.store import KEY_USAGE, USAGE
from tenantrpc.loader.registry import load_procedures
from tests.support import depot, writing_queries
from tests.support.api import rpc
from tests.support.job_calls import JOB_APP, start
from tests.support.people import BEHIND_PROXY, join
from tests.support.processes import ROOT
from tests.support.streams import subscribe
from tests.support.waiting import eventually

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


async def stock_depot(admin, number):
    parcel = await (await admin.post({"number": number}, "/parcels")).json()
    return {"path": {"id": parcel["id"]}, "body": "{}"}


async def stock_work(admin, number):
    return {"job": await start(admin)}


async def stock_shipments(admin, number):
    body = f"number,recipient,address,city\n{number},Kari,Storgata 1,Oslo"
    job = await (await admin.request("POST", "/imports", data=body)).json()

    async def is_imported():
        return (await admin.call("shipments.importStatus", id=job["id"]))["state"] == "succeeded"

    await eventually(is_imported)
    return {"path": {"number": number}, "body": body, "job": job["id"]}


APPS = {
    "depot": (depot.__file__, stock_depot),
    "writing": (writing_queries.__file__, None),
    "work": (JOB_APP, stock_work),
    "shipments": (str(ROOT / "examples/shipments/app.py"), stock_shipments),
}
"""Each app's file, and a function that stores something with a number and returns what a request needs."""


@pytest.fixture
async def app(request, serve, cleared_mongo_url, monkeypatch):
    """A server of one of the APPS, with that app's function as `stock`."""
    monkeypatch.setenv("CARRIER_SECRET", "a secret for tests")
    file, stock = APPS[request.param]
    server = await serve(procedures=file, mongo_url=cleared_mongo_url, **BEHIND_PROXY)
    server.stock = stock
    return server


async def answer(client, method, path, **options):
    """Return a reply's status and text, without what differs from request to request."""
    reply = await client.request(method, path, **options)
    return reply.status, (await reply.text()).replace(reply.headers["X-Request-ID"], "")


@pytest.mark.parametrize("app", ["depot", "shipments"], indirect=True)
async def test_every_route_refuses_all_but_a_key_with_its_scope_and_its_own_ids(app):
    admin, stranger = await app.new_organization(), await app.new_organization()
    bare = await admin.new_key(role="admin", scopes=[])
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    person = await join(admin)

    def attempt(client, route, stock):
        return answer(client, route.method, route.path.format(**stock["path"]), data=stock["body"])

    routes = [route for route in app.runtime.api.routes if not route.procedure.public]
    assert routes
    for position, route in enumerate(routes):
        own = await app.stock(admin, f"TRK-{position}")
        for client, reason in [
            (admin.but(key=None), "AUTH_MISSING_KEY"),
            (person, "AUTH_MISSING_KEY"),
            (admin.but(org=None), "ORG_MISSING"),
            (admin.but(key=stranger.key), "ORG_MISMATCH"),
            (bare, "SCOPE_MISSING"),
        ]:
            assert f'"reason":"{reason}"' in (await attempt(client, route, own))[1], route
        if "{" in route.path:
            unknown = await attempt(admin, route, own | {"path": dict.fromkeys(own["path"], "UNKNOWN")})
            assert unknown[0] == 404
            assert [await attempt(each, route, own) for each in (stranger, sandbox)] == [unknown] * 2, route
        assert (await attempt(admin, route, own))[0] < 300, route


@pytest.mark.parametrize("app", ["shipments"], indirect=True)
async def test_every_procedure_of_an_app_needs_its_scope_and_shows_no_other_tenant(app):
    admin, stranger = await app.new_organization(), await app.new_organization()
    bare = await admin.new_key(role="admin", scopes=[])
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    own = await app.stock(admin, "OWN-1")
    await app.stock(stranger, "FOREIGN-1")
    await app.stock(sandbox, "FOREIGN-2")
    procedures = [each for each in app.runtime.api.procedures.values() if not each.is_built_in]
    assert procedures
    for procedure in procedures:
        params = {"id": own["job"]} if "id" in procedure.input.model_fields else {}
        for client, reason in [
            (admin.but(key=None), "AUTH_MISSING_KEY"),
            (admin.but(org=None), "ORG_MISSING"),
            (admin.but(key=stranger.key), "ORG_MISMATCH"),
            (bare, "SCOPE_MISSING"),
        ]:
            assert await client.outcome(procedure.name, **params) == reason, procedure.name
        assert "FOREIGN" not in str(await admin.call(procedure.name, **params)), procedure.name


async def stored(server, organization_id):
    """Return every document, but for the server's own upkeep and its counts of the operator key's calls."""
    runtime = server.runtime
    await runtime.usage.flush(organization_id)
    await runtime.billing.flush()
    of_tenants = {"organization_id": {"$ne": OPERATOR_ID}}
    only = {
        USAGE: of_tenants,
        FAILURES: of_tenants,
        "audit": {"$or": [of_tenants, {"action": {"$ne": "key.refused"}}]},
        JOBS: {"name": {"$in": list(runtime.api.jobs)}},
        "meta": {"_id": OPERATOR_ID},
    }
    names = {each.collection for each in HOLDINGS} - {KEY_USAGE, COUNTERS, DELIVERIES, "sizes"}
    names |= {PLANS, "meta"}
    found = {
        name: await runtime.database[name].find(only.get(name, {}), {"stored_bytes": 0}).to_list(None)
        for name in names
    }
    # Attempts change a delivery at any time. They are read last, so that an event is not missed on its way.
    return found | {DELIVERIES: await runtime.database[DELIVERIES].distinct("_id")}


@pytest.mark.parametrize("app", ["writing"], indirect=True)
async def test_a_read_only_operator_key_changes_nothing_anywhere(app):
    admin, operator = await app.new_organization(), await app.new_operator()
    reader, api = await app.new_operator(scopes=["*:read"]), app.runtime.api
    inside, ids = reader.acting_in(admin), await make_one_of_each(operator.acting_in(admin))
    hook = await operator.call("webhooks.create", url="https://example.com/", events=["note.taken"])

    async def is_attempted():
        return (await inside.call("webhooks.deliveries", id=ids["whk"]))["items"][0]["attempts"]

    # An attempt at the test event changes its endpoint.
    await eventually(is_attempted)
    await operator.acting_in(admin).call("webhooks.update", id=ids["whk"], enabled=False)
    before = await stored(app, admin.org)

    for name in KEYED:
        reason, message, _ = await attempt(inside, name, params_for(name, ids), {"Idempotency-Key": name})
        assert reason == ("OK" if METHODS[name]["x-kind"] == "query" else "SCOPE_MISSING"), (name, message)
    for name in set(GUARDED) - set(KEYED):
        assert await inside.outcome(name) in ("SESSION_REQUIRED", "SCOPE_MISSING"), name
    for method in (await reader.call("rpc.discover"))["methods"]:
        name = method["name"]
        params = {param["name"]: param["value"] for param in method["examples"][0]["params"]}
        real = {"id": hook["id"] if name.startswith("webhooks.") else admin.org, "organizationId": admin.org}
        reason = await reader.outcome(name, **params | {each: real[each] for each in real.keys() & params})
        if method["x-kind"] == "query":
            assert reason == ("SCOPE_MISSING" if name == "desk.peek" else "OK"), name
        else:
            assert reason == ("SESSION_REQUIRED" if method["x-session-only"] else "SCOPE_MISSING"), name

    tools = (await (await inside.post(rpc("tools/list"), "/mcp")).json())["result"]["tools"]
    offered = [api.procedures[tool["name"]] for tool in tools]
    assert {each.kind for each in offered if not each.public} == {"query"}
    refusals = [
        await answer(inside, "POST", "/mcp", json=rpc("tools/call", {"name": "notes.touch"})),
        await answer(inside, "POST", "/trpc/notes.touch", json={}),
        await answer(inside, "GET", "/auth/verify"),
        await answer(reader, "GET", f"/operator/export/{admin.org}"),
        *[await answer(inside, route.method, route.path) for route in api.routes],
    ]
    assert [text for _, text in refusals if "SCOPE_MISSING" not in text] == []
    for write in writing_queries.WRITES:
        assert await inside.outcome("notes.peek", write=write) == "SCOPE_MISSING", write
        assert await reader.outcome("desk.peek", id=admin.org, write=write) == "SCOPE_MISSING", write
    assert (await (await subscribe(inside, "notes.follow", {})).finish()).outcome == "SCOPE_MISSING"
    assert await inside.call("notes.count") == 0
    assert await stored(app, admin.org) == before

    # The same queries do store something for a key that may write, and the comparison sees it.
    for write in writing_queries.WRITES:
        await operator.acting_in(admin).call("notes.peek", write=write)
        assert before != (before := await stored(app, admin.org)), write
    await operator.call("desk.peek", id=admin.org, write="insert")
    assert await inside.call("notes.count") == 1


@pytest.mark.parametrize("app", ["work", "shipments"], indirect=True)
async def test_no_client_can_call_a_job_and_no_document_names_one(app):
    admin, operator = await app.new_organization(), await app.new_operator()
    clients = [admin, await admin.new_token(), await join(admin), operator.acting_in(admin)]

    async def refusals(name):
        """Return whether each way to call `name` says that there is no such thing."""
        answers = [await answer(operator, "POST", "/operator/rpc", json=rpc(name))]
        for client in clients:
            answers.append(await answer(client, "POST", "/rpc", json=rpc(name)))
            for path in (f"/trpc/{name}", f"/api/trpc/{name}"):
                answers.append(await answer(client, "GET", path))
                answers.append(await answer(client, "GET", path, headers={"Accept": "text/event-stream"}))
                answers.append(await answer(client, "POST", path, json={}))
        _, by_tool = await answer(admin, "POST", "/mcp", json=rpc("tools/call", {"name": name}))
        return ["METHOD_NOT_FOUND" in text for _, text in answers] + ['"code":-32602' in by_tool]

    documents = [
        await answer(admin, "GET", "/openrpc.json"),
        await answer(admin, "GET", "/openapi.json"),
        await answer(admin, "POST", "/rpc", json=rpc("rpc.discover")),
        await answer(admin, "POST", "/mcp", json=rpc("tools/list")),
    ]
    # Only its methods count, since `jobs.run` has a schedule's name as an example.
    of_operator = await (await operator.request("GET", "/operator/openrpc.json")).json()
    documents.append((200, str([method["name"] for method in of_operator["methods"]])))

    def mentions(name):
        pattern = re.compile(rf"\b{name.replace('.', '[._]')}\b")
        return [bool(pattern.search(text)) for _, text in documents]

    assert app.runtime.api.jobs
    for name in app.runtime.api.jobs:
        assert all(await refusals(name)), name
        assert not any(mentions(name)), name
    # The same checks do see a procedure, wherever it is served.
    assert not any((await refusals("auth.whoami"))[1:])
    assert all(mentions("auth.whoami")[:-1]) and mentions("orgs.create")[-1]


@pytest.mark.parametrize("app", ["work", "shipments"], indirect=True)
async def test_another_tenants_job_reads_like_an_unknown_one(app):
    admin, stranger = await app.new_organization(), await app.new_organization()
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    live_job, test_job = [(await app.stock(each, "TRK-1"))["job"] for each in (admin, sandbox)]
    names = [
        name
        for name, each in app.runtime.api.procedures.items()
        if "id" in each.input.model_fields and get_type_hints(each.handler)["return"] is JobStatus
    ]
    assert names
    for name in names:
        unknown = await admin.refused(name, id="job_unknown")
        for client, job in [(stranger, live_job), (sandbox, live_job), (admin, test_job)]:
            refusal = await client.refused(name, id=job)
            assert (refusal.reason, refusal.message) == ("NOT_FOUND", unknown.message), name
        assert (await admin.call(name, id=live_job))["id"] == live_job
