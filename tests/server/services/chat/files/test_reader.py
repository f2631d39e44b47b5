"""`sources.readFile` over the wire: how large a file may be, and what a heavy one can do to the server."""

import asyncio
import contextlib
import json
import random
import sys

import psutil
import pytest
from yarl import URL

from schemas.file_limit import MAX_FILE_BYTES
from server.services.chat.files import reader
from server.transports import file_bodies
from tests.support.api import rpc
from tests.support.pdfs import PICTURE, lines, pdf, slow_pdf, upload
from tests.support.waiting import eventually

POLICY = "Refunds take five working days."
LARGE = upload(pdf(lines(POLICY), padding=random.Random(1).randbytes(3_000_000)))
SMALL = upload(POLICY.encode(), "Policy.txt")


def readers(parent=None):
    found = []
    for child in psutil.Process(parent).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] if child.cmdline()[-1:] == [f"{reader.__package__}.child"] else []
    return found


async def running_readers(parent=None):
    return await eventually(lambda: asyncio.to_thread(readers, parent))


async def test_a_file_of_several_megabytes_is_read_on_each_route(admin):
    contents = await admin.call("sources.readFile", **LARGE)
    assert contents == {
        "parts": [{"title": "Policy", "text": POLICY}],
        "pages": 1,
        "encoding": None,
        "encodingGuessed": False,
        "warnings": [],
    }
    assert (await (await admin.post(rpc("sources.readFile", LARGE), expect100=True)).json())[
        "result"
    ] == contents
    plain = await admin.post(LARGE, "/trpc/sources.readFile", expect100=True)
    assert (await plain.json())["result"]["data"] == contents
    batch = await admin.post({"0": {"json": LARGE}}, "/api/trpc/sources.readFile?batch=1")
    assert (await batch.json())[0]["result"]["data"]["json"] == contents
    assert (await admin.call("sources.list"))["items"] == []


async def test_only_a_file_from_a_caller_with_the_scope_may_be_large(admin):
    narrow = await admin.new_key(scopes=["sources:read"])
    assert await narrow.outcome("sources.readFile", **LARGE) == "SCOPE_MISSING"
    assert await admin.but(key="trk_wrong").outcome("sources.readFile", **LARGE) == "AUTH_INVALID_KEY"
    keyless = admin.but(key=None)
    assert await keyless.outcome("sources.readFile", **LARGE) == "BODY_TOO_LARGE"
    assert (await keyless.post(LARGE, "/trpc/sources.readFile")).status == 413

    other_call = rpc("persona.create", {"name": LARGE["data"]})
    for body in (
        other_call,
        {"id": {"method": "sources.readFile"}, **{key: other_call[key] for key in ("method", "params")}},
        [rpc("sources.readFile", SMALL), other_call],
        rpc("sources.readFile", {**SMALL, "more": [[]] * 400_000}),
    ):
        response = await admin.request("POST", "/rpc", data=json.dumps(body))
        assert response.status == 413
        assert "1048576 bytes" in await response.text()


async def test_the_limit_on_a_file_is_stated(admin, monkeypatch):
    fits = POLICY.encode().ljust(MAX_FILE_BYTES)
    assert (await admin.call("sources.readFile", **upload(fits, "a.txt")))["parts"][0]["text"] == POLICY
    errors = [await admin.refused("sources.readFile", **upload(fits + b" ", "a.txt"))]
    monkeypatch.setattr(file_bodies, "_MOST_BYTES", 2_000_000)
    errors.append(await admin.refused("sources.readFile", **LARGE))
    assert {(each.reason, "over 20 MB" in each.message) for each in errors} == {("BODY_TOO_LARGE", True)}


async def test_an_oversized_body_is_refused_without_being_waited_for(admin, monkeypatch):
    async def status(length, header="", start=""):
        url = URL(admin.url)
        replies, requests = await asyncio.open_connection(url.host, url.port)
        head = f"Host: {url.authority}\r\nAuthorization: Bearer {admin.key}\r\nContent-Length: {length}\r\n"
        with contextlib.closing(requests):
            requests.write(f"POST /rpc HTTP/1.1\r\n{head}{header}\r\n{start}".encode())
            return int((await replies.readline()).split()[1])

    assert await status(10**9, "Expect: 100-continue\r\n") == 413
    assert await status(2_000_000, start='{"method": "persona.create"') == 413
    monkeypatch.setattr(file_bodies, "_NAMING_SECONDS", 0.01)
    assert await status(2_000_000) == 413


async def test_an_idempotency_key_keeps_no_copy_of_the_text(admin):
    for _ in range(2):
        response = await admin.post(rpc("sources.readFile", SMALL), headers={"Idempotency-Key": "same"})
        assert POLICY in await response.text()
        assert "Idempotent-Replayed" not in response.headers


async def test_a_refusal_carries_its_cause(admin):
    error = await admin.refused("sources.readFile", **upload(pdf(PICTURE)))
    assert (error.reason, error.data["cause"]) == ("FILE_UNREADABLE", "scanned")
    for data in ("not base64!", "été", "data:text/plain;base64,QQ=="):
        assert (await admin.refused("sources.readFile", name="a.txt", data=data)).paths == [["data"]]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit on memory")
async def test_a_decompression_bomb_runs_out_of_its_own_memory(admin, monkeypatch):
    monkeypatch.setattr(reader, "MEMORY_BYTES", 200 << 20)
    assert await admin.outcome("sources.readFile", **upload(pdf(lines(POLICY)))) == "OK"
    error = await admin.refused("sources.readFile", **upload(pdf(b" " * 150_000_000)))
    assert (error.data["cause"], "200 MB of memory" in error.message) == ("too_heavy", True)


async def test_a_slow_file_is_killed_and_reaped(admin, monkeypatch):
    monkeypatch.setattr(reader, "SECONDS", 1.5)
    reading = asyncio.create_task(admin.refused("sources.readFile", **upload(slow_pdf())))
    (child,) = await running_readers()
    error = await reading
    assert (error.data["cause"], "over 1.5 seconds" in error.message) == ("too_heavy", True)
    assert not psutil.pid_exists(child.pid)


async def test_an_organizations_slow_files_hold_up_only_its_own(admin, stranger, monkeypatch):
    monkeypatch.setattr(reader, "SECONDS", 120)
    slow = upload(slow_pdf())
    calls = asyncio.gather(*[admin.outcome("sources.readFile", **slow) for _ in range(reader.PROCESSES + 1)])
    (child,) = await running_readers()
    assert await stranger.outcome("sources.readFile", **SMALL) == "OK"
    assert readers() == [child]
    assert not {name for name in child.environ() if not name.startswith(("PYTHON", "L", "__"))}
    monkeypatch.setattr(reader, "SECONDS", 0.01)
    child.kill()
    assert await calls == ["FILE_UNREADABLE"] * (reader.PROCESSES + 1)


@pytest.mark.slow("fault")
async def test_a_reader_ends_with_a_server_that_is_killed(launch, admin, mongo_url):
    process = await asyncio.to_thread(launch, "--mongo-url", mongo_url)
    reading = asyncio.create_task(
        admin.but(url=process.url).outcome("sources.readFile", **upload(slow_pdf()))
    )
    (child,) = await running_readers(process.process.pid)

    async def is_reading():
        return child.num_threads() > 1

    async def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await eventually(is_reading)
    process.process.kill()
    # Sooner than its limit on time would end it.
    await eventually(has_ended, reader.SECONDS / 2)
    await asyncio.gather(reading, return_exceptions=True)
