import asyncio
import hmac
import json
from pathlib import Path
from typing import Any

import pytest

from tenantrpc import ApiError
from tenantrpc.testing import Server, Tenant

SECRET = "a secret for tests"
SAMPLE = Path(__file__).with_name("shipments.csv").read_text(encoding="utf-8")
HEADER = "number,recipient,address,city\n"


@pytest.fixture(autouse=True)
def environment(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("CARRIER_SECRET", SECRET)
    monkeypatch.setenv("STALE_AFTER_DAYS", "0")


def rows(count: int) -> str:
    return HEADER + "".join(f"BULK-{each},Kari,Storgata 1,Oslo\n" for each in range(count))


async def run_import(server: Server, tenant: Tenant, text: str = SAMPLE) -> Any:
    reply = await tenant.http("POST", "/imports", data=text.encode())
    assert reply.status == 202, await reply.text()
    await server.run_jobs()
    return await tenant.call("shipments.importStatus", {"id": (await reply.json())["id"]})


async def stored(tenant: Tenant, *fields: str) -> list[tuple[Any, ...]]:
    page = await tenant.call("shipments.list", {"limit": 1000})
    return sorted(tuple(shipment[name] for name in fields) for shipment in page["items"])


async def send_scan(server: Server, number: str, scan: int, status: str, secret: str = SECRET) -> int:
    body = json.dumps({"number": number, "scan": scan, "status": status}).encode()
    headers = {"X-Signature": hmac.new(secret.encode(), body, "sha256").hexdigest()}
    return (await server.anonymous.http("POST", "/carrier", data=body, headers=headers)).status


async def test_an_import_charges_once_for_each_row(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant(plan={"prepaid": True})
    grant = {"organizationId": acme.organization_id, "amount": 1000, "idempotencyKey": "first payment"}
    await tenantrpc_server.operator.call("credits.grant", grant)
    first = await run_import(tenantrpc_server, acme, rows(150))
    assert (first["state"], first["done"], first["total"]) == ("succeeded", 150, 150)
    assert first["result"] == {"imported": 150, "existing": 0, "takenLines": []}
    again = await run_import(tenantrpc_server, acme, rows(160))
    assert again["result"] == {"imported": 10, "existing": 150, "takenLines": []}
    left = (await tenantrpc_server.operator.call("orgs.get", {"id": acme.organization_id}))["credits"]
    assert left == 1000 - 160 - 2  # Each upload costs 1 too.
    assert len(await stored(acme, "number")) == 160


async def test_a_taken_number_is_reported_and_the_rest_are_stored(tenantrpc_server: Server) -> None:
    acme, other = await tenantrpc_server.tenant(), await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, other, HEADER + "TRK-1002,Ola,Kaia 2,Bergen")
    status = await run_import(tenantrpc_server, acme)
    assert status["result"] == {"imported": 2, "existing": 0, "takenLines": [3]}
    assert await stored(acme, "number") == [("TRK-1001",), ("TRK-1003",)]
    assert await stored(other, "recipient") == [("Ola",)]


async def test_a_file_is_read_as_a_spreadsheet_saves_it(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    lines = [
        '\ufeff"City", Number ,RECIPIENT,Address,Note',
        "",
        'Tromsø,TRK-1001 , "Kari ""K"" Nordmann","Storgata 1,\r\n2nd floor",',
        ",,,,",
        "",
    ]
    await run_import(tenantrpc_server, acme, "\r\n".join(lines))
    assert await stored(acme, "number", "recipient", "address", "city") == [
        ("TRK-1001", 'Kari "K" Nordmann', "Storgata 1, 2nd floor", "Tromsø")
    ]


async def test_a_wrong_file_is_refused_with_its_line(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    for text, message in [
        ("", "Line 1: the header needs one column 'number'"),
        (HEADER.replace(",", ";"), "but has ['number;recipient;address;city']. Write it with commas"),
        (HEADER, "Line 1: no shipment follows the header"),
        ("city," + HEADER, "Line 1: the header needs one column 'city'"),
        (SAMPLE + "\n1.2E+11,Ola,Kaia 2,Bergen", "Line 6: the number is wrong"),
        (SAMPLE + "TRK-1004,Ola,Kaia 2,", "Line 5: the city is wrong"),
        (SAMPLE + "TRK-1004,Ola,Kaia, 2,Bergen", "Line 5: the header has 4 cells, and this row has 5"),
        (SAMPLE + 'TRK-1004,"Ola,Kaia 2,Bergen\n\n', "Line 5: unexpected end of data. Check its quotes"),
        (SAMPLE + "TRK-1001,Ola,Kaia 2,Bergen", "Line 5: TRK-1001 is on line 2 too"),
        (rows(10_000), "Line 10001: a file may have 10,000 lines"),
    ]:
        reply = await acme.http("POST", "/imports", data=text.encode())
        assert reply.status == 400
        assert message in (await reply.json())["error"]["message"]
    reply = await acme.http("POST", "/imports", data=SAMPLE.encode("cp1252"))
    assert "Line 2: the text is not UTF-8" in await reply.text()
    await tenantrpc_server.run_jobs()
    assert await stored(acme, "number") == []


async def test_an_import_outlasts_a_deploy(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    job = await (await acme.http("POST", "/imports", data=SAMPLE.encode())).json()
    assert (await acme.call("shipments.importStatus", {"id": job["id"]}))["state"] == "waiting"
    await tenantrpc_server.restart()
    await tenantrpc_server.run_jobs()
    assert len(await stored(acme, "number")) == 3


async def test_a_scan_counts_once_and_in_order(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme)
    async with acme.webhook("shipment.moved") as events:
        repeats = [send_scan(tenantrpc_server, "TRK-1001", 2, "delivered") for _ in range(5)]
        assert await asyncio.gather(*repeats) == [204] * 5
        assert await send_scan(tenantrpc_server, "TRK-1001", 1, "moving") == 204
        moved = (await anext(events))["data"]
        assert (moved["number"], moved["status"]) == ("TRK-1001", "delivered")
        [endpoint] = await acme.call("webhooks.list")
        assert len((await acme.call("webhooks.deliveries", {"id": endpoint["id"]}))["items"]) == 1
    assert (await stored(acme, "number", "status"))[0] == ("TRK-1001", "delivered")


async def test_a_scan_must_be_signed_and_make_sense(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme)
    assert await send_scan(tenantrpc_server, "TRK-1001", 1, "moving", secret="a guess") == 403
    for headers in ({}, {"X-Signature": "blåbær"}):
        assert (await tenantrpc_server.anonymous.http("POST", "/carrier", headers=headers)).status == 403
    assert await send_scan(tenantrpc_server, "TRK-1001", 1, "eaten") == 400
    assert await send_scan(tenantrpc_server, "TRK-9999", 1, "moving") == 404
    assert await stored(acme, "status") == [("registered",)] * 3


async def test_the_server_does_not_start_without_the_secret(
    tenantrpc_server: Server, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.delenv("CARRIER_SECRET")
    with pytest.raises(Exception, match="Set CARRIER_SECRET"):
        await tenantrpc_server.restart()


async def test_the_page_escapes_text_and_shows_nothing_private(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme, HEADER + "TRK-1001,Kari,Storgata 1,<b>{status}</b>")
    page = await (await tenantrpc_server.anonymous.http("GET", "/track/trk-1001")).text()
    assert "To &lt;b&gt;{status}&lt;/b&gt;: <strong>registered</strong>" in page
    assert not [private for private in ("Kari", "Storgata", acme.organization_id) if private in page]
    assert (await tenantrpc_server.anonymous.http("GET", "/track/TRK-9999")).status == 404


async def test_a_label_is_a_download_for_its_owner_alone(tenantrpc_server: Server) -> None:
    acme, other = await tenantrpc_server.tenant(), await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme, HEADER + 'TRK-1001,"Kari\n\x1b<b>",Storgata 1,Tromsø')
    reply = await acme.http("GET", "/labels/TRK-1001")
    assert await reply.text() == "TRK-1001\n\nKari <b>\nStorgata 1\nTromsø\n"
    assert reply.content_type == "text/plain"
    assert reply.headers["Content-Disposition"] == 'attachment; filename="TRK-1001.txt"'
    assert (await other.http("GET", "/labels/TRK-1001")).status == 404


async def test_support_finds_a_shipment_and_a_tenant_cannot(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme)
    found = await tenantrpc_server.operator.call("support.findShipment", {"number": "TRK-1003"})
    assert (found["organizationId"], found["shipment"]["city"]) == (acme.organization_id, "Madrid")
    with pytest.raises(ApiError) as refusal:
        await acme.call("support.findShipment", {"number": "TRK-1003"})
    assert refusal.value.reason == "METHOD_NOT_FOUND"


async def test_the_schedule_marks_shipments_with_no_news(
    tenantrpc_server: Server, monkeypatch: pytest.MonkeyPatch
) -> None:
    acme = await tenantrpc_server.tenant()
    await run_import(tenantrpc_server, acme)
    await send_scan(tenantrpc_server, "TRK-1001", 1, "delivered")
    async with acme.webhook("shipment.stale") as events:
        await tenantrpc_server.run_schedule("shipments.markStale")
        assert {(await anext(events))["data"]["number"] for _ in range(2)} == {"TRK-1002", "TRK-1003"}
    await send_scan(tenantrpc_server, "TRK-1002", 1, "moving")
    monkeypatch.delenv("STALE_AFTER_DAYS")
    await tenantrpc_server.restart()
    await tenantrpc_server.run_schedule("shipments.markStale")
    assert await stored(acme, "number", "stale") == [
        ("TRK-1001", False),
        ("TRK-1002", False),
        ("TRK-1003", True),
    ]
