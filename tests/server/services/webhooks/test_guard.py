"""Where events may go. Addresses are only classified here; connections go to receivers on loopback."""

import asyncio
import contextlib
import ipaddress
import ssl
from datetime import UTC, datetime

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import ApiError
from server.services.webhooks import sender
from server.services.webhooks.destinations import AddressGuard, masked, parse_url
from server.services.webhooks.sender import open_sender
from tests.support.webhooks import attempted

CLOSED = AddressGuard([])
NOT_PUBLIC = """
    0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 100.100.100.200 127.0.0.1 127.255.255.254 168.63.129.16
    169.254.169.254 172.16.0.1 172.31.255.255 192.0.0.192 192.168.1.1 198.18.0.1 224.0.0.1 240.0.0.1
    255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:a9fe:a9fe ::ffff:0:10.0.0.1
    64:ff9b::10.0.0.1 64:ff9b:1::8.8.8.8 2002:7f00:1:: 2001:0:4136:e378:8000:63bf:3fff:fdd2
    fc00::1 fd00:ec2::254 fe80::1 fe80::1%eth0 fec0::1 ff02::1
""".split()  # noqa: SIM905


async def post(url, ranges=("127.0.0.1/32",)):
    async with open_sender(AddressGuard(ranges)) as sending:
        return await sending.post(url, {}, b"{}")


@contextlib.asynccontextmanager
async def raw_receiver(first, again=b"", pause=0):
    """Answers with `first`, and then with `again` for as long as it is listened to."""

    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await reader.readuntil(b"{}")
            writer.write(first)
            while again and not writer.is_closing():
                writer.write(again)
                await writer.drain()
                await asyncio.sleep(pause)

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as listener:
        yield f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}/"


def test_only_public_addresses_and_allowed_ranges_pass():
    assert not [each for each in (*NOT_PUBLIC, "", "localhost", "127.1") if CLOSED.allows(each)]
    assert all(
        map(CLOSED.allows, ["8.8.8.8", "172.32.0.1", "100.128.0.1", "2606:4700::1", "64:ff9b::8.8.8.8"])
    )
    opened = AddressGuard(["10.1.0.0/16", "fd00:1::/32"])
    assert all(map(opened.allows, ["10.1.2.3", "::ffff:10.1.2.3", "fd00:1::5"]))
    assert not [each for each in NOT_PUBLIC if opened.allows(each)]


@given(st.ip_addresses(v=4))
def test_an_address_is_judged_alike_inside_an_ipv6_one(address):
    assert (
        CLOSED.allows(f"::ffff:{address}")
        == CLOSED.allows(f"64:ff9b::{address}")
        == CLOSED.allows(str(address))
    )
    assert not CLOSED.allows(str(ipaddress.IPv6Address(0x2002 << 112 | int(address) << 80)))
    assert address.is_global or not CLOSED.allows(str(address))


def test_a_url_with_a_private_address_is_refused_in_every_spelling():
    spellings = ["2130706433", "0x7f000001", "0x7f.1", "0177.0.0.1", "127.1", "127.0.0.1.", "0", "①②⑦.0.0.1"]
    hosts = [f"[{each}]" if ":" in each else each for each in NOT_PUBLIC]
    for host in [*hosts, *spellings, "localhost", "LOCALHOST.", "a.localhost", "public.test@127.0.0.1"]:
        with pytest.raises(ApiError, match="not public"):
            parse_url(f"http://{host}:8080/", CLOSED)


def test_what_is_no_http_url_is_refused():
    for url in [
        *(
            "hooks.test/a",
            "//hooks.test",
            "ftp://hooks.test",
            "file:///a",
            "http://",
            "http://:80",
            "http://[::1",
        ),
        *(
            "http://a.test:0",
            "http://a.test:99999",
            "http://a b.test",
            "http://a.test/\r\nX: 1",
            "http://a..test",
        ),
        *(
            "http://a.test\\@b.test",
            "http://134744072",
            "http://1.2.3.4.5",
            "http://%31.test",
            "http://[a:z]/",
        ),
    ]:
        with pytest.raises(ApiError):
            parse_url(url, CLOSED)


@given(st.text(":/@[]%.#?1axé", max_size=20))
def test_any_text_is_a_url_that_can_be_shown_or_a_clear_refusal(rest):
    with contextlib.suppress(ApiError):
        url = parse_url(f"https://ann:hunter2@{rest}", CLOSED)
        assert "hunter2" not in masked(f"https://ann:hunter2@{rest}") + str(url.origin())


async def test_the_address_that_is_connected_to_decides(receiver, names):
    url = f"http://hooks.test:{receiver.port}/"
    names["hooks.test"] = ["127.0.0.1"]
    for each in (url, receiver.url):
        assert "not public" in (await post(each, ranges=[])).error
    assert not receiver.requests
    assert await post(url) == (204, None, 0)
    assert (await post("http://unknown.test/")).error == "The host name was not found."


async def test_a_name_that_turns_private_after_its_endpoint_was_made_gets_nothing(serve, receiver, names):
    admin = await (await serve()).new_organization()
    assert await admin.outcome("webhooks.create", url=receiver.url) == "INVALID_INPUT"
    webhook = await admin.call("webhooks.create", url=f"http://hooks.test:{receiver.port}/")
    names["hooks.test"] = ["127.0.0.1"]
    await admin.new_key()
    (attempt,) = (await attempted(admin, webhook))["attempts"]
    assert "not public" in attempt["error"] and "127.0.0.1" not in attempt["error"]
    assert not receiver.requests


async def test_a_name_from_the_documents_is_never_looked_up(receiver, names):
    names["hooks.example.com"] = ["127.0.0.1"]
    assert "reserved for examples" in (await post(f"http://hooks.example.com:{receiver.port}/")).error


async def test_no_redirect_and_no_proxy_is_followed(receiver, new_receiver, monkeypatch):
    elsewhere = await new_receiver()
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{elsewhere.port}")
    monkeypatch.setenv("no_proxy", "")
    receiver.status, receiver.headers = 307, {"Location": elsewhere.url}
    assert (await post(receiver.url)).error == "The receiver answered 307. Redirects are not followed."
    assert not elsewhere.requests


async def test_a_path_and_query_arrive_as_they_were_written(receiver):
    signed = "/a%3Ab%7e//c?sp=%2Ftriggers%2Fmanual&at=10%3A00&sig=a%2Bb%3d&x=a+b&&y"
    for written, sent in [(signed, signed), ("/é?é=<1>#top", "/%C3%A9?%C3%A9=%3C1%3E"), ("/%z%", "/%25z%25")]:
        await post(receiver.url + written)
        assert receiver.requests.pop().path == "/hook" + sent
    await post(f"http://127.0.0.1:{receiver.port}?a=%2F")
    assert receiver.requests.pop().path == "/?a=%2F"


async def test_an_untrusted_certificate_gets_no_event(new_receiver):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    receiver = await new_receiver(context)
    assert "certificate" in (await post(receiver.url)).error
    assert not receiver.requests


@pytest.mark.parametrize(
    ("first", "again", "status"),
    [
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", b"1\r\nx\r\n" * 1000, 200),
        (b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", b"", 200),
        (b"", b"HTTP/1.1 100 Continue\r\n\r\n" * 100, None),
        (b"HTTP/1.1 200 OK\r\n", b"X-More: headers\r\n" * 100, None),
        (b"SSH-2.0-a-banner\r\n", b"", None),
        (b"", b"", None),
    ],
    ids=["endless body", "one 1xx", "endless 1xx", "endless headers", "not HTTP", "silence"],
)
async def test_a_huge_or_odd_reply_is_cut_short(first, again, status):
    async with raw_receiver(first, again) as url:
        assert (await post(url))[:2] == (status, None if status else "The reply broke off, or was not HTTP.")


OK, EMPTY = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 0\r\n\r\n"
PROPER_REPLIES = {
    "a long header": OK + b"Content-Security-Policy: " + b"x" * 30_000 + b"\r\n" + EMPTY,
    "many headers": OK + b"Set-Cookie: a=b\r\n" * 200 + EMPTY,
    "an odd cookie": OK + b'Set-Cookie: a,b={"c": [1]}; ;=\r\n' + EMPTY,
    "bytes past ASCII": b"HTTP/1.1 200 Tr\xe8s bien\r\nX-Name: \xff\xfe\r\n" + EMPTY,
    "a folded header": OK + b"X-Long: a\r\n b\r\n" + EMPTY,
    "an empty header": OK + b"X-Empty:\r\n" + EMPTY,
    "a repeated header": OK + b"Server: a\r\nServer: b\r\nContent-Type: a/b\r\nContent-Type: a/b\r\n" + EMPTY,
    "no reason": b"HTTP/1.1 200 \r\n" + EMPTY,
    "no reason and no space": b"HTTP/1.1 200\r\n" + EMPTY,
    "a long reason": b"HTTP/1.1 200 " + b"x" * 9000 + b"\r\n" + EMPTY,
    "an unknown 2xx": b"HTTP/1.1 299 Fine\r\n" + EMPTY,
    "bare line feeds": b"HTTP/1.1 200 OK\nContent-Length: 0\n\n",
    "HTTP/1.0": b"HTTP/1.0 200 OK\r\n\r\nthanks",
    "many interim replies": b"HTTP/1.1 102 Processing\r\n\r\n" * 15 + OK + EMPTY,
    "an unknown 1xx": b"HTTP/1.1 199 Wait\r\n\r\n" + OK + EMPTY,
    "an offer to upgrade": OK + b"Upgrade: h2,h2c\r\nConnection: Upgrade\r\n" + EMPTY,
    "a transfer coding": OK + b"Transfer-Encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
    "an unknown encoding": OK + b"Content-Encoding: zstd\r\nContent-Length: 1\r\n\r\nx",
    "trailers": OK + b"Transfer-Encoding: chunked\r\n\r\n1;a=b\r\nx\r\n0\r\nX-Sum: 1\r\n\r\n",
    "a body cut short": OK + b"Content-Length: 100\r\n\r\nok",
}


async def test_a_2xx_reply_that_http_allows_is_a_success():
    failed = []
    for name, reply in PROPER_REPLIES.items():
        async with raw_receiver(reply) as url:
            failed += [name] if (await post(url)).error else []
    assert failed == []


async def test_retry_after_may_be_a_date(clock):
    clock.move_to(datetime(2030, 1, 6, 8, tzinfo=UTC))
    dates = ["Sun, 06 Jan 2030 08:02:00 GMT", "Sunday, 06-Jan-30 08:02:00 GMT", "Sun Jan  6 08:02:00 2030"]
    waits = dict.fromkeys(["120", *dates], 120) | dict.fromkeys(
        ["Sun, 06 Jan 2019 08:02:00 GMT", "soon", "-1"], 0
    )
    for text, seconds in waits.items():
        async with raw_receiver(f"HTTP/1.1 503 Busy\r\nRetry-After: {text}\r\n".encode() + EMPTY) as url:
            assert (await post(url)).retry_after == seconds, text


async def test_a_dripping_reply_runs_out_of_time(monkeypatch):
    monkeypatch.setattr(sender, "TIMEOUT_SECONDS", 0.2)
    async with raw_receiver(b"HTTP/1.1 200 OK\r\nX-Drip: ", b"x", 0.01) as url:
        assert (await post(url)).error == "No reply came within 0.2 s."
