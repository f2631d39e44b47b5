"""Client addresses, and ranges of them."""

import ipaddress
from bisect import bisect
from collections.abc import Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

Network = IPv4Network | IPv6Network


@lru_cache(maxsize=4096)
def _parse_address(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    # A dual-stack socket reports an IPv4 client as ::ffff:a.b.c.d.
    return (address.version == 6 and address.ipv4_mapped) or address


@lru_cache(maxsize=4096)
def _parse_network(text: str) -> Network:
    network = ipaddress.ip_network(text)
    if network.version == 6 and network.prefixlen >= 96 and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


def parse_networks(ranges: Iterable[str]) -> tuple[Network, ...]:
    return tuple(_parse_network(text) for text in ranges)


def is_within(address: str | None, networks: Sequence[Network]) -> bool:
    parsed = _parse_address(address) if address else None
    return parsed is not None and any(parsed in network for network in networks)


def covers(outer: Sequence[Network], inner: Sequence[Network]) -> bool:
    """Whether every address in `inner` is in `outer`. Adjacent ranges of `outer` count as one."""
    # Where a run of covered addresses starts, where it stops, where the next starts, and so on.
    edges: list[int] = []
    for start, stop in sorted(map(_span, outer)):
        if edges and start <= edges[-1]:
            edges[-1] = max(stop, edges[-1])
        else:
            edges += start, stop
    return all((at := bisect(edges, start)) % 2 and stop <= edges[at] for start, stop in map(_span, inner))


def _span(network: Network) -> tuple[int, int]:
    """The range as numbers, which are far quicker to compare. IPv6 lies well above IPv4."""
    start = (network.version << 129) + int(network.network_address)
    return start, start + (1 << network.max_prefixlen - network.prefixlen)


def _without_port(hop: str) -> str:
    if hop.startswith("["):
        return hop[1:].partition("]")[0]
    return hop.partition(":")[0] if hop.count(":") == 1 else hop


def client_address(peer: str | None, forwarded_for: Iterable[str], proxies: Sequence[Network]) -> str | None:
    """Return the nearest hop that is not a trusted proxy. That hop may have forged the earlier ones."""
    hops = [hop.strip() for header in forwarded_for for hop in header.split(",")]
    address = peer
    while hops and is_within(address, proxies):
        parsed = _parse_address(_without_port(hops.pop()[:64]))
        address = str(parsed) if parsed else None
    return address
