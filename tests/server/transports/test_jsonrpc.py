"""The examples are those of section 7 of the JSON-RPC 2.0 specification."""

import json

import pytest
from aiohttp import FormData
from pydantic import BaseModel

from server.rpc.declare.router import Router
from tenantrpc import Context
from tests.support.api import rpc


class Subtraction(BaseModel):
    minuend: int
    subtrahend: int


class Numbers(BaseModel):
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0
    e: int = 0


@pytest.fixture(scope="module")
def notified():
    return []


@pytest.fixture(scope="module")
async def server(serve_shared, notified):
    spec = Router("spec")

    @spec.query("subtract", scope=None)
    async def subtract(ctx: Context, params: Subtraction) -> int:
        return params.minuend - params.subtrahend

    @spec.query("sum", scope=None)
    async def add(ctx: Context, params: Numbers) -> int:
        return sum(dict(params).values())

    @spec.query("get_data", scope=None)
    async def get_data(ctx: Context) -> tuple[str, int]:
        return "hello", 5

    @spec.mutation("update", scope=None)
    async def update(ctx: Context, params: Numbers) -> None:
        notified.append(params.a)

    @spec.query("crash", scope=None)
    async def crash(ctx: Context) -> None:
        raise RuntimeError("internal detail")

    return await serve_shared(routes={each.name.removeprefix("spec."): each for each in spec.procedures})


def call(method, params=None, **id):
    return {"jsonrpc": "2.0", "method": method, **({} if params is None else {"params": params}), **id}


def result(value, id):
    return {"jsonrpc": "2.0", "result": value, "id": id}


def error(code, id=None):
    return {"jsonrpc": "2.0", "error": code, "id": id}


def codes_only(reply):
    if isinstance(reply, list):
        return [codes_only(each) for each in reply]
    return reply | {"error": reply["error"]["code"]} if "error" in reply else reply


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (call("subtract", [42, 23], id=1), result(19, 1)),
        (call("subtract", [23, 42], id=2), result(-19, 2)),
        (call("subtract", {"subtrahend": 23, "minuend": 42}, id=3), result(19, 3)),
        (call("subtract", {"minuend": 42, "subtrahend": 23}, id=4), result(19, 4)),
        (call("foobar", id="1"), error(-32601, "1")),
        ('{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]', error(-32700)),
        ({"jsonrpc": "2.0", "method": 1, "params": "bar"}, error(-32600)),
        (
            '[{"jsonrpc": "2.0", "method": "sum", "params": [1,2,4], "id": "1"},{"jsonrpc": "2.0", "method"]',
            error(-32700),
        ),
        ([], error(-32600)),
        ([1], [error(-32600)]),
        ([1, 2, 3], [error(-32600)] * 3),
        (
            [
                call("sum", [1, 2, 4], id="1"),
                call("update", [7]),
                call("subtract", [42, 23], id="2"),
                {"foo": "boo"},
                call("foo.get", {"name": "myself"}, id="5"),
                call("get_data", id="9"),
            ],
            [result(7, "1"), result(19, "2"), error(-32600), error(-32601, "5"), result(["hello", 5], "9")],
        ),
        # Beyond the examples.
        (call("sum", id=0), result(0, 0)),
        (call("sum", id=None), result(0, None)),
        (call("sum", id=""), result(0, "")),
        (call("sum", id=1.5), result(0, 1.5)),
        (call("sum", id=True), error(-32600)),
        (call("sum", id=10**30), error(-32600)),
        (call("sum", id="\ud800"), error(-32600)),
        (call("sum", id={}), error(-32600)),
        (call("sum", id=1) | {"jsonrpc": "1.0"}, error(-32600, 1)),
        (call("subtract", [1, 2, 3], id=1), error(-32602, 1)),
        (call("subtract", [1], id=1), error(-32602, 1)),
        (call("get_data", {"surplus": 1}, id=1), error(-32602, 1)),
        (call("sum", id=1) | {"params": None}, result(0, 1)),
        (call("sum", id=1) | {"params": ""}, error(-32600, 1)),
        (call("sum", [None], id=1), result(0, 1)),
        (call("get_data", [None], id=1), result(["hello", 5], 1)),
        (call("get_data", [{}], id=1), result(["hello", 5], 1)),
        (call("get_data", [{"surplus": 1}], id=1), error(-32602, 1)),
        (call("subtract", [{"subtrahend": 23, "minuend": 42}], id=1), result(19, 1)),
        (call("sum", [{"a": 1, "surplus": 1}], id=1), error(-32602, 1)),
        (call("sum", [{"a": 1}, 2], id=1), error(-32602, 1)),
        ({"method": "sum", "params": [1], "id": 0}, result(1, 0)),
        ({"method": "sum", "id": None}, error(-32600)),
        ({"method": "sum"}, error(-32600)),
        *((call("sum", id=1) | {"jsonrpc": each}, result(0, 1)) for each in (2, 2.0, "2")),
        *((call("sum", id=1) | {"jsonrpc": each}, error(-32600, 1)) for each in (1, True, "3.0", [], {})),
        ("", error(-32700)),
        ("null", error(-32600)),
    ],
)
async def test_replies(admin, sent, expected):
    response = await admin.request("POST", "/rpc", data=sent if isinstance(sent, str) else json.dumps(sent))
    assert (response.status, codes_only(await response.json())) == (200, expected)


@pytest.mark.parametrize(
    ("sent", "ran"),
    [
        (call("update", [1, 2, 3, 4, 5]), [1]),
        (call("foobar"), []),
        ([call("update", [1, 2, 4]), call("update", [7])], [1, 7]),
    ],
)
async def test_notifications_run_and_get_no_reply(admin, notified, sent, ran):
    notified.clear()
    response = await admin.post(sent)
    assert (response.status, await response.text(), notified) == (204, "", ran)


async def test_a_refusal_has_its_http_status_and_echoes_the_id(admin):
    nobody = admin.but(key=None)
    for path, status in (("/rpc", 401), ("/rpc?status=200", 200)):
        single = await nobody.post(call("sum", id=7), path)
        assert (single.status, codes_only(await single.json())) == (status, error(-32001, 7))
        batch = await nobody.post([call("sum", id=1), call("sum", id=2)], path)
        assert (batch.status, codes_only(await batch.json())) == (
            status,
            [error(-32001, 1), error(-32001, 2)],
        )
    assert (await nobody.post(call("update"))).status == 401
    assert (await nobody.post([call("update")])).status == 401


async def test_an_exceptions_text_stays_on_the_server(admin):
    response = await admin.post(call("crash", id=1))
    assert (await response.json())["error"]["data"] == {
        "code": "INTERNAL_SERVER_ERROR",
        "reason": "INTERNAL",
        "httpStatus": 500,
        "retryStrategy": "backoff",
        "requestId": response.headers["X-Request-ID"],
    }
    assert "internal detail" not in await response.text()


async def test_positional_params_follow_the_document(admin):
    made = (await (await admin.post(rpc("apiKeys.create", ["by position", ["chat"]]))).json())["result"]
    assert (made["name"], made["scopes"]) == ("by position", ["chat"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
async def test_a_body_is_json_whatever_its_content_type_says(admin, encoding):
    body = json.dumps(rpc("persona.create", {"name": "Café 😀"}), ensure_ascii=False).encode(encoding)
    response = await admin.request(
        "POST", "/rpc", data=body, headers={"Content-Type": "application/x-www-form-urlencoded"}
    )
    assert (await response.json())["result"]["name"] == "Café 😀"


@pytest.mark.parametrize(
    "headers",
    [
        {"Content-Type": "application/json-rpc", "Accept": "application/json-rpc"},
        {"Content-Type": "application/octet-stream"},
        {"Content-Type": "multipart/form-data"},
        {"Content-Encoding": "UTF-8"},
        {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAEAAEAA"},
    ],
)
async def test_odd_headers_and_a_trailing_slash_change_nothing(admin, headers):
    for path in ("/rpc", "/rpc/"):
        response = await admin.request("POST", path, data=json.dumps(call("sum", [1], id=1)), headers=headers)
        assert await response.json() == result(1, 1)


async def test_what_is_not_supported_says_so(admin):
    form = FormData({"method": "sum"}, default_to_multipart=True)
    upgrade = {"Connection": "Upgrade", "Upgrade": "WebSocket"}
    for response, words in [
        (await admin.request("POST", "/rpc", data=form), "FormData is not supported"),
        (await admin.request("POST", "/rpc", data=b"\x89PNG"), "Binary input is not supported"),
        (await admin.request("GET", "/rpc", headers=upgrade), "WebSocket is not supported"),
    ]:
        assert (await response.json())["error"]["message"].startswith(words)
