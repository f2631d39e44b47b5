import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from schemas.errors import ApiError
from server import json_text
from tests.support.api import rpc
from tests.support.strategies import json_values
from tests.support.streams import subscribe

DATA_FIELDS = {"code", "reason", "httpStatus", "retryStrategy", "requestId"}
HOSTILE = [
    {"$ne": None},
    "a\0b",
    "\ud800",
    10**40,
    -(10**40),
    2**63,
    1e308,
    [[]],
    "x" * 30_000,
    {"\0": 1},
    True,
    "$name",
]


@pytest.fixture
def server(shared_server):
    return shared_server


async def error_of(response):
    error = (await response.json())["error"]
    assert error["data"].keys() >= DATA_FIELDS
    assert error["data"]["requestId"] == response.headers["X-Request-ID"]
    assert error["message"]
    return error["data"]


async def send_raw(server, request):
    url = URL(server.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    writer.write(request)
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    writer.close()
    assert b"X-Request-ID: " in head
    return int(head.split()[1]), json.loads(body)["error"]


async def statuses_of(client, method, inputs):
    if method["x-kind"] == "subscription":
        errors = [(await (await subscribe(client, method["name"], each)).finish()).error for each in inputs]
    else:
        replies = await (await client.post([rpc(method["name"], each) for each in inputs])).json()
        errors = [reply.get("error") for reply in replies]
    return [error["data"]["httpStatus"] if error else 200 for error in errors]


async def test_no_hostile_value_in_any_field_of_any_procedure_gives_a_500(server, admin):
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    for method in server.runtime.api.document["methods"]:
        example = {param["name"]: param["value"] for param in method["examples"][0]["params"]}
        for param in method["params"]:
            if param["name"] in ("keysMayManageKeys", "password", "newPassword"):
                continue
            statuses = await statuses_of(admin, method, [example | {param["name"]: each} for each in HOSTILE])
            assert max(statuses) < 500, (method["name"], param["name"], statuses)
            assert min(statuses[1:6]) >= 400, (method["name"], param["name"], statuses)


@pytest.mark.parametrize(
    ("value", "words"),
    [({"$ne": None}, "string"), ("a\0b", "NUL"), ("\udc00", "surrogate"), (10**40, "64 bits")],
)
@pytest.mark.parametrize("route", ["/rpc", "/trpc/persona.create", "/api/trpc/persona.create"])
async def test_the_field_and_the_cause_are_named(admin, route, value, words):
    body = rpc("persona.create", {"name": value}) if route == "/rpc" else {"name": value}
    data = await error_of(await admin.post(body, route))
    assert (data["reason"], data["issues"][0]["path"]) == ("INVALID_INPUT", ["name"])
    assert words in data["issues"][0]["message"]


@pytest.mark.parametrize(
    "body", [b"\xff\xfe\x00", b'{"name": "caf\xe9"}', b"[NaN]", b"[1e999]", b"9" * 9000 + b"x"]
)
async def test_what_is_not_json_is_a_parse_error(admin, body):
    assert (await error_of(await admin.request("POST", "/rpc", data=body)))["reason"] == "PARSE_ERROR"


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/", 404),
        ("GET", "/no/%0a%ff", 404),
        ("GET", "/trpc", 404),
        ("GET", "/rpc", 405),
        ("PUT", "/trpc/a.b", 405),
    ],
)
async def test_unknown_paths_and_methods_get_structured_errors(admin, method, path, status):
    response = await admin.request(method, URL(admin.url + path, encoded=True), allow_redirects=False)
    assert response.status == (await error_of(response))["httpStatus"] == status


async def test_past_a_limit_nothing_of_the_request_runs(admin):
    create = rpc("persona.create", {"name": "never"})

    def nested(levels):
        return json.loads("[" * levels + "]" * levels)

    async def chunks():
        yield json.dumps(create).encode()
        yield b" " * 2**20

    for response, status, reason in [
        (await admin.post([create] * 101), 413, "BATCH_TOO_LARGE"),
        (
            await admin.post({}, "/trpc/" + ",".join(["persona.create"] * 101) + "?batch=1"),
            413,
            "BATCH_TOO_LARGE",
        ),
        (await admin.request("POST", "/rpc", data=json.dumps(create) + " " * 2**20), 413, "BODY_TOO_LARGE"),
        (await admin.request("POST", "/rpc", data=chunks()), 413, "BODY_TOO_LARGE"),
        (await admin.post(create, "/rpc?" + "a" * 2**15), 413, "BODY_TOO_LARGE"),
        (await admin.post(create, "/rpc?" + "a" * 2**18), 413, "BODY_TOO_LARGE"),
        (await admin.post([create, nested(64)]), 200, "INVALID_REQUEST"),
        (await admin.request("POST", "/rpc", data="[" * 100_000), 200, "INVALID_REQUEST"),
    ]:
        assert (response.status, (await error_of(response))["reason"]) == (status, reason)
    assert (await admin.call("persona.list"))["items"] == []


async def test_a_call_that_nests_too_deeply_gets_its_id_back(admin):
    reply = await (await admin.post(rpc("auth.whoami", json.loads("[" * 64 + "]" * 64), id=7))).json()
    assert (reply["id"], reply["error"]["code"]) == (7, -32600)


async def test_a_request_with_no_key_cannot_multiply_the_answer(admin):
    nobody = admin.but(key=None)
    for params in ({"a": ["\0"] * 5000}, {f"unknown{number}": 1 for number in range(5000)}):
        assert len((await nobody.refused("rpc.discover", **params)).data["issues"]) == 100
    replies = await (await nobody.post([rpc("rpc.discover")] * 3)).json()
    assert ["result" in reply for reply in replies] == [True, False, False]


async def test_a_request_at_the_limits_passes(serve):
    admin = await (await serve(max_batch_calls=2, max_body_bytes=500, max_json_depth=5)).new_organization()
    deepest = rpc("apiKeys.create", {"name": "k", "metadata": {"a": []}})
    response = await admin.request("POST", "/rpc", data=json.dumps([deepest] * 2).ljust(500))
    assert ["result" in reply for reply in await response.json()] == [True, True]
    assert (await admin.request("GET", "/trpc/auth.whoami?" + "a" * 32_000)).status == 200


@pytest.mark.parametrize(
    ("header", "status"),
    [
        (b"X-API-Key: caf\xe9\xff\r\nX-Organization-ID: org_x", 401),
        (b"X-API-Key: KEY\r\nX-Organization-ID: \xff\xfe", 403),
        (b"X-API-Key: junk\r\nX-Organization-ID: \xff\xfe", 401),
        (b"Authorization: Bearer", 401),
        (b"X-API-Key: KEY\x00", 400),
        (b"X-API-Key KEY", 400),
        (b"Content-Length: -1", 400),
        (b"Expect: KEY", 401),
        (b"X-API-Key: " + b"k" * 20_000, 413),
    ],
)
async def test_a_garbled_header_gets_a_structured_4xx_that_does_not_quote_it(server, admin, header, status):
    request = b"GET /trpc/auth.whoami HTTP/1.1\r\nHost: x\r\nConnection: close\r\n%b\r\n\r\n" % header
    answered, error = await send_raw(server, request.replace(b"KEY", admin.key.encode()))
    assert answered == error["data"]["httpStatus"] == status
    assert admin.key not in str(error)


async def test_a_client_that_waits_for_100_continue_is_told_to(admin):
    assert (await admin.post(rpc("auth.whoami"), expect100=True)).status == 200


async def test_a_broken_compressed_body_is_a_bad_request(admin):
    response = await admin.request(
        "POST", "/trpc/auth.whoami", data=b"not gzip", headers={"Content-Encoding": "gzip"}
    )
    assert (await error_of(response))["httpStatus"] == 400


async def test_a_key_pasted_in_the_wrong_place_is_not_echoed(admin):
    for response in [
        await admin.post(rpc(admin.key)),
        await admin.post(rpc("auth.whoami", {admin.key: admin.key})),
        await admin.request("GET", f"/api/trpc/{admin.key}"),
    ]:
        await error_of(response)
        assert admin.key[-46:-6] not in await response.text()


@given(json_values, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_json_is_read_back_as_it_was_written(value, encoding):
    text = json.dumps([value], ensure_ascii=False)
    if not any(len(run) > 29 for run in text.replace(",", " ").split()):
        assert json_text.loads(text.encode(encoding), 64) == [value]


@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_refused_as_a_bad_request(raw):
    try:
        json_text.loads(raw, 4)
    except ApiError as error:
        assert error.kind.http_status == 400
