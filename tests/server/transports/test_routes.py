"""An app's routes, and the System that the public ones get."""

import asyncio
import gzip
import json
import secrets
import shutil
from pathlib import Path

import aiohttp
import pytest
from playwright.async_api import expect
from yarl import URL

from server.app import build_runner
from server.rpc.route import is_reserved
from tests.support import depot
from tests.support.api import set_suspended
from tests.support.pages import by_name, sign_in
from tests.support.people import BEHIND_PROXY, join, visitor
from tests.support.probe import indexes_built
from tests.support.processes import free_port
from tests.support.waiting import eventually

SCOPES = ["parcels:read", "parcels:write"]


@pytest.fixture
async def server(serve):
    return await serve(procedures=depot.__file__, max_body_bytes=100_000, **BEHIND_PROXY)


async def error_of(response):
    error = (await response.json())["error"]
    assert (error["data"]["httpStatus"], error["data"]["requestId"]) == (
        response.status,
        response.headers["X-Request-ID"],
    )
    return error["data"]["reason"]


async def new_parcel(client):
    return await (await client.post({"number": secrets.token_hex(8)}, "/parcels")).json()


async def outcomes(admin, key):
    rows = (await admin.call("usage.get", keyId=key.id, interval="day"))["items"]
    return {(row["procedure"], row["outcome"]): row["count"] for row in rows}


async def test_a_route_is_limited_counted_and_billed_as_a_call(operator):
    admin = await operator.tenant_on(windows=[{"max": 1, "timeWindow": 3_600_000, "appliesTo": "mutation"}])
    key = await admin.new_key(scopes=SCOPES, quota={"max": 5, "period": "month", "appliesTo": "depot.label"})
    parcel = await new_parcel(key)
    assert await error_of(await key.post({}, "/parcels")) == "RATE_LIMIT_EXCEEDED"

    path = f"/parcels/{parcel['id']}"
    reply = await key.request("GET", path)
    assert (await reply.text(), reply.headers["X-RateLimit-Remaining"]) == (parcel["number"], "3")
    head = await (await key.new_token()).request("HEAD", path)
    assert (head.status, head.content_length, await head.read()) == (200, 16, b"")
    refused = await key.request("GET", path)
    assert (await error_of(refused), "Retry-After" in refused.headers) == ("QUOTA_EXCEEDED", True)
    assert (await outcomes(admin, key)).items() >= {
        ("depot.create", "OK"): 1,
        ("depot.create", "RATE_LIMIT_EXCEEDED"): 1,
        ("depot.label", "OK"): 2,
        ("depot.label", "QUOTA_EXCEEDED"): 1,
    }.items()
    assert await operator.billed(admin) == 5


async def test_each_ending_is_sent_and_only_the_servers_faults_are_refunded(operator, caplog):
    admin = await operator.tenant_on(prepaid=True)
    balance = await operator.grant(admin, 100)
    for by, status, text, charged in [
        ("return", 200, "Done", 7),
        ("file", 200, Path(depot.__file__).read_text(), 7),
        ("redirect", 302, "Found", 7),
        ("gone", 410, "Gone for good", 7),
        ("bad gateway", 502, "No carrier", 0),
        ("crash", 500, "INTERNAL", 0),
        ("nothing", 500, "INTERNAL", 0),
        ("bad header", 500, "INTERNAL", 0),
    ]:
        reply = await admin.request("GET", "/ending", params={"by": by}, allow_redirects=False)
        assert (reply.status, text in await reply.text()) == (status, True), by
        assert reply.headers["Content-Security-Policy"].startswith("sandbox"), by
        assert by == "file" or "hunter2" not in await reply.text()
        assert await operator.balance(admin) == (balance := balance - charged), by
    assert "The route GET /ending returned NoneType" in caplog.text
    assert await operator.billed(admin) == 28
    counted = {
        outcome: n for (name, outcome), n in (await outcomes(admin, admin)).items() if name == "depot.ending"
    }
    assert counted == {"OK": 3, "HTTP_410": 1, "HTTP_502": 1, "INTERNAL": 3}


async def test_middleware_wraps_a_route_and_an_idempotency_key_is_not_recorded(admin):
    barred = await admin.new_key(scopes=SCOPES, metadata={"barred": True})
    refused = await barred.post({}, "/parcels", headers={"Idempotency-Key": "once"})
    assert (await refused.json())["error"]["message"] == "Barred from depot.create with None."
    replies = [await admin.post({}, "/parcels", headers={"Idempotency-Key": "once"}) for _ in range(2)]
    assert [reply.headers["X-Stamp"] for reply in replies] == [admin.org] * 2
    assert len({(await reply.json())["id"] for reply in replies}) == 2
    assert not [reply for reply in (refused, *replies) if "Idempotency-Window" in reply.headers]


async def test_other_paths_are_answered_as_without_routes(server, admin):
    assert await error_of(await admin.request("GET", "/nowhere")) == "NOT_FOUND"
    refused = await admin.request("PUT", "/parcels/1")
    assert (await error_of(refused), refused.headers["Allow"]) == ("METHOD_NOT_ALLOWED", "DELETE,GET,HEAD")
    ours = [each.canonical for each in build_runner(server.runtime).app.router.resources()]
    assert "/dashboard" in ours and [path for path in ours if not is_reserved(path)] == []


async def test_a_nearly_full_disk_refuses_what_may_grow(serve, tmp_path, monkeypatch):
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=100_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: nearly_full)
    admin = await (await serve(data_dir=str(tmp_path), procedures=depot.__file__)).new_organization()

    async def is_refused():
        return (await admin.post({}, "/parcels")).status == 503

    await eventually(is_refused)
    asked = [("POST", "/scans"), ("GET", "/ending"), ("DELETE", "/parcels/1")]
    assert [(await admin.request(*each)).status for each in asked] == [503, 200, 404]


async def test_the_raw_body_is_there_before_any_parser(admin):
    anyone = visitor(admin)
    parts = b'--b\r\nContent-Disposition: form-data; name="name"\r\n\r\nAda\r\n--b--\r\n'
    multipart = {"Content-Type": "multipart/form-data; boundary=b"}
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    long = b'{ "name":"Ada" }' + b" " * 90_000
    for parser, body, headers, value in [
        ("json", long, {}, "Ada"),
        ("form", b"name=%41da", form, "Ada"),
        ("form", parts, multipart, "Ada"),
        ("parts", parts, multipart, ["Ada"]),
    ]:
        echoed = await (await anyone.request("POST", f"/echo/{parser}", data=body, headers=headers)).json()
        assert (echoed["raw"], echoed["value"]) == (body.decode(), value)
    assert (echoed["remote"], echoed["url"]) == (anyone.address, f"{admin.url}/echo/parts")
    zipped = {"Content-Encoding": "gzip"}
    reply = await anyone.request(
        "POST", "/echo/json", data=gzip.compress(long), headers=zipped, expect100=True
    )
    assert (await reply.json())["value"] == "Ada"

    for parser, body, headers, reason in [
        ("json", b"{", {}, "PARSE_ERROR"),
        ("json", b"", {}, "PARSE_ERROR"),
        ("json", b"\xff", {}, "PARSE_ERROR"),
        ("json", b"[" * 50_000, {}, "PARSE_ERROR"),
        ("json", b"{}", {"Content-Type": "application/json; charset=none"}, "PARSE_ERROR"),
        ("form", b"name=\xff", form, "PARSE_ERROR"),
        ("form", b"other=1", form, "INVALID_INPUT"),
        ("form", parts, {"Content-Type": "multipart/form-data"}, "PARSE_ERROR"),
        ("parts", parts[:30], multipart, "PARSE_ERROR"),
        ("parts", parts, form, "PARSE_ERROR"),
        ("json", b"not gzip", zipped, "INVALID_REQUEST"),
        ("json", gzip.compress(long * 2), zipped, "BODY_TOO_LARGE"),
        ("json", long * 2, {}, "BODY_TOO_LARGE"),
    ]:
        reply = await anyone.request("POST", f"/echo/{parser}", data=body, headers=headers)
        assert await error_of(reply) == reason, (parser, body[:20])


async def test_a_body_that_does_not_come_is_refused_and_not_charged(serve):
    server = await serve(procedures=depot.__file__, read_timeout_seconds=1)
    operator = await server.new_operator()
    admin = await operator.new_tenant()
    for length, status in [(10**9, b"413"), (10, b"400")]:
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(server.url).port)
        head = "".join(f"{name}: {value}\r\n" for name, value in admin.headers.items())
        writer.write(f"POST /parcels HTTP/1.1\r\nHost: x\r\n{head}Content-Length: {length}\r\n\r\n".encode())
        assert (await reader.readline()).split()[1] == status
        writer.close()
    assert await operator.billed(admin) == 0


async def test_each_public_route_limits_each_address_by_itself(admin, clock):
    one, other = visitor(admin), visitor(admin)
    paths = ["/hours", "/opening-hours"] * 3
    assert [(await one.request("GET", path)).status for path in paths] == [200, 200, 200, 429, 429, 429]
    assert (await other.request("GET", "/hours", headers={"Authorization": "Bearer own"})).status == 200


async def test_locate_finds_the_tenant_of_a_value_and_nothing_else(server, operator, stranger):
    await indexes_built(server, server.runtime.api.collections["parcels"])
    admin = await operator.new_tenant()
    sandbox = await admin.new_key(scopes=SCOPES, environment="test")
    parcel, rehearsal = await new_parcel(admin), await new_parcel(sandbox)
    await admin.post({"number": None}, "/parcels")
    before = await operator.billed(admin)

    async def scanned(number, **query):
        reply = await stranger.post({"number": number}, "/scans", params=query)
        return await reply.json() if reply.ok else reply.status

    assert await scanned(parcel["number"]) == [admin.org, "live", None, parcel["id"]]
    assert (await operator.billed(admin), await operator.billed(stranger)) == (before + 5, 0)
    assert await scanned(rehearsal["number"], environment="test") == [
        admin.org,
        "test",
        None,
        rehearsal["id"],
    ]
    for odd in (rehearsal["number"], None, {"$ne": ""}, [parcel["number"]], 10**30, "\0", "\ud800", True):
        assert await scanned(odd) == 404, odd
    upload = aiohttp.FormData()
    upload.add_field("number", parcel["number"].encode(), filename="number")
    assert (await stranger.request("POST", "/scans", data=upload)).status == 404
    # The app's mistake: this is no entry of global_unique.
    assert await scanned(parcel["number"], id=parcel["id"]) == 500

    await set_suspended(server.runtime.database, admin.org, True)
    assert await scanned(parcel["number"]) == 404
    assert await operator.call("support.owner", number=parcel["number"]) == admin.org
    await operator.call("orgs.delete", id=admin.org)
    assert await operator.call("support.owner", number=parcel["number"]) is None


async def test_the_operators_procedures_are_the_operators_alone(operator, admin):
    once = {"Idempotency-Key": "once"}
    assert [await operator.call("support.count", headers=each) for each in (once, once, None)] == [1, 1, 2]
    assert await operator.outcome("support.owner") == "INVALID_INPUT"
    assert await admin.but(path="/operator/rpc", org=None).outcome("support.count") == "AUTH_INVALID_KEY"
    for client in (admin, operator.acting_in(admin)):
        assert await client.outcome("support.count") == "METHOD_NOT_FOUND"
    assert "support.owner" in await (await operator.request("GET", "/operator/openrpc.json")).text()
    listing = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
    tools = await admin.post(listing, "/mcp", headers={"Accept": "application/json, text/event-stream"})
    for reply in (tools, *[await admin.request("GET", path) for path in ("/openrpc.json", "/openapi.json")]):
        text = await reply.text()
        assert ("auth.whoami" in text, "support." in text, "depot." in text) == (True, False, False)


async def opened(client, **query):
    reply = await client.http.get(f"{client.url}/stream", headers=client.headers, params=query)
    assert await reply.content.readline() == b"first\n"
    return reply


async def has_ended(server, count):
    await eventually(lambda: asyncio.sleep(0, server.runtime.app_state["ended"] == count))


@pytest.mark.parametrize("form", [{}, {"generator": ""}])
async def test_a_stream_is_cut_once_it_may_not_go_on(server, admin, form):
    key = await admin.new_key(scopes=SCOPES, rateLimitMax=50)
    whole = await opened(key, **form)
    assert (await whole.content.read(), whole.headers["X-RateLimit-Remaining"]) == (b"last\n", "49")
    (await opened(key, then="wait", **form)).close()
    await has_ended(server, 2)
    with pytest.raises(aiohttp.ClientPayloadError):
        await (await opened(key, then="crash", **form)).read()

    cut = [await opened(key, then=then, **form) for then in ("wait", "flood")]
    await admin.call("apiKeys.revoke", id=key.id)
    for reply in cut:
        with pytest.raises(aiohttp.ClientPayloadError):
            await reply.read()
    counted = await outcomes(admin, key)
    assert (counted["depot.stream", "CLIENT_LEFT"], sum(counted.values())) == (1, 5)

    waiting = await opened(admin, then="wait", **form)
    server.runtime.stopping.set()
    with pytest.raises(aiohttp.ClientPayloadError):
        await waiting.read()


async def test_a_stream_that_nobody_reads_ends(serve):
    server = await serve(procedures=depot.__file__, idle_timeout_seconds=1)
    admin = await server.new_organization()
    head = await admin.request("HEAD", "/stream", params={"then": "flood"})
    assert (head.status, head.headers["Connection"]) == (200, "close")
    await has_ended(server, 1)
    stalled = await opened(admin, then="flood")
    await has_ended(server, 2)
    stalled.close()


async def test_a_process_reports_its_routes_and_stops_with_a_stream_open(launch, first_admin, http):
    port = free_port()
    process = launch("--procedures", depot.__file__, "--metrics-port", port)
    admin = first_admin(process)
    file = await admin.request("GET", "/ending", params={"by": "file"})
    assert await file.text() == Path(depot.__file__).read_text()
    missing = await admin.request("GET", "/parcels/private-word")
    metrics = await (await http.get(f"http://127.0.0.1:{port}/metrics")).text()
    assert 'tenantrpc_requests_total{route="/parcels/{id}",status="404"} 1' in metrics
    assert 'tenantrpc_calls_total{outcome="NOT_FOUND",procedure="depot.label"} 1' in metrics

    waiting = await opened(admin, then="wait")
    assert process.stop() == 0
    waiting.close()
    assert ("did not end" in process.log, "private-word" in process.log + metrics) == (False, False)
    lines = [json.loads(line) for line in process.log.splitlines() if '"event":"request"' in line]
    calls = {line["requestId"]: (line["keyId"], line["calls"]) for line in lines}
    key_id = calls[missing.headers["X-Request-ID"]][0]
    assert key_id and calls[waiting.headers["X-Request-ID"]] == (key_id, [["depot.stream", "OVERLOADED"]])


async def test_a_handler_neither_sees_nor_sets_the_sessions_cookie(admin):
    person = await join(admin)
    cookie, token = person.cookie, person.cookie.partition("=")[2]
    reply = await person.post({"name": ""}, "/echo/json", headers={"Cookie": f"theme=dark; {cookie}"})
    assert ((await reply.json())["cookies"], token in await reply.text()) == ({"theme": "dark"}, False)
    for path in ("/page", "/page?stream"):
        headers = (await person.request("GET", path)).headers
        assert headers.getall("Set-Cookie") == ["theme=planted; Path=/"]
        ours, own = headers.getall("Content-Security-Policy")
        assert (ours.split()[0], "allow-same-origin" in ours, "allow-same-origin" in own) == (
            "sandbox",
            False,
            True,
        )
        assert (headers["X-Content-Type-Options"], "Clear-Site-Data" in headers) == ("nosniff", False)


USE_THE_SESSION = """async () => {
    const attempt = async (work) => { try { return await work(); } catch { return "refused"; } };
    const call = {method: "POST", credentials: "include", headers: {"Content-Type": "application/json"}};
    const body = JSON.stringify({jsonrpc: "2.0", id: 1, method: "apiKeys.create", params: {name: "Taken"}});
    await attempt(() => fetch("/rpc", {...call, body, mode: "no-cors"}));
    const dashboard = window.open("/dashboard");
    return [
        await attempt(async () => "result" in await (await fetch("/rpc", {...call, body})).json()),
        await attempt(() => Boolean(dashboard.document)),
        await attempt(() => Boolean(localStorage)),
        await attempt(async () => Boolean(await navigator.serviceWorker.register("/worker.js"))),
    ];
}"""


async def test_a_page_cannot_use_a_visitors_session(admin, chromium):
    person = await join(admin)
    page = await (await chromium.new_context(base_url=by_name(admin.url))).new_page()
    await sign_in(page, person.email)
    for path in ("/page", "/page?stream"):
        await page.goto(path)
        await expect(page.get_by_role("heading")).to_have_text("Parcel")
        assert await page.evaluate(USE_THE_SESSION) == ["refused"] * 4
    async with page.expect_response("**/trpc/auth.whoami") as visited:
        await page.evaluate("location = '/trpc/auth.whoami'")
    assert (await visited.value).status in (401, 403)
    await page.wait_for_url("**/trpc/auth.whoami")
    assert len(await admin.call("apiKeys.list")) == 1

    # The visitor is still signed in, and the same script works on the dashboard, but for the worker.
    await page.goto("/dashboard")
    await expect(page.get_by_role("heading", level=1)).to_have_text("API keys")
    assert await page.evaluate(USE_THE_SESSION) == [True, True, True, "refused"]
    await page.goto("/healthz")
    assert (await page.evaluate(USE_THE_SESSION))[3] == "refused"
