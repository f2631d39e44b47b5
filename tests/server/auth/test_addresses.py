import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.auth.addresses import client_address, covers, parse_networks

ranges = st.lists(
    st.builds(
        lambda kind, host, bits: kind((host, kind(0).max_prefixlen - bits), strict=False),
        st.sampled_from([ipaddress.IPv4Network, ipaddress.IPv6Network]),
        st.integers(0, 31),
        st.integers(0, 5),
    )
)


@given(ranges, ranges)
def test_covering_is_containing_every_address(outer, inner):
    assert covers(outer, inner) == (
        {ip for net in inner for ip in net} <= {ip for net in outer for ip in net}
    )


def test_all_of_one_version_covers_nothing_of_the_other():
    four, six = parse_networks(["0.0.0.0/0"]), parse_networks(["::/0"])
    assert [covers(four, six), covers(six, four), covers(four + six, six + four)] == [False, False, True]


@given(st.lists(st.text()))
def test_a_header_from_an_untrusted_peer_is_ignored(headers):
    assert client_address("198.51.100.1", headers, parse_networks(["10.0.0.0/8"])) == "198.51.100.1"


@pytest.mark.parametrize(
    ("forwarded", "with_trust"),
    [
        ("203.0.113.7", "OK"),
        ("203.0.113.7:4711", "OK"),
        ("[2001:db8::7]:4711", "OK"),
        ("203.0.113.7, 10.1.1.1", "OK"),
        ("203.0.113.7, 198.51.100.1", "IP_NOT_ALLOWED"),
        ("203.0.113.7, garbage", "IP_NOT_ALLOWED"),
    ],
)
async def test_forwarding_headers_count_only_from_named_proxies(serve, mongo_url, forwarded, with_trust):
    direct = await serve(mongo_url=mongo_url)
    proxied = await serve(mongo_url=mongo_url, trusted_proxies="127.0.0.1, 10.0.0.0/8")
    key = await (await direct.new_organization()).new_key(allowedIps=["203.0.113.0/24", "2001:db8::/32"])
    headers = {"X-Forwarded-For": forwarded, "X-Real-IP": "203.0.113.7"}
    assert await key.outcome(headers=headers) == "IP_NOT_ALLOWED"
    assert await key.but(url=proxied.url).outcome(headers=headers) == with_trust
