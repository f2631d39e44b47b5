import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.auth.addresses import client_address, covers, parse_networks

ranges = st.lists(
    st.builds(
        lambda host, bits: ipaddress.ip_network((host, bits), strict=False),
        st.integers(0, 31),
        st.integers(27, 32),
    )
)


@given(ranges, ranges)
def test_covering_is_containing_every_address(outer, inner):
    assert covers(outer, inner) == (
        {ip for net in inner for ip in net} <= {ip for net in outer for ip in net}
    )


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
