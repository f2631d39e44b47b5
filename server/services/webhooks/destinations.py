"""Where a webhook may point: the form of its URL, and the addresses that it may reach."""

import contextlib
import ipaddress
import re
import socket
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address

from yarl import URL

from schemas.errors import invalid_field
from server.auth.addresses import is_within, parse_networks

MASK = "***"

# IANA's special-purpose ranges. Listed here, since `is_global` differs between releases of Python.
_NOT_PUBLIC = parse_networks(
    [
        *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12"),
        *("192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15"),
        *("198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3"),
        "168.63.129.16/32",  # Azure's own services, inside every machine
        *("2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20"),  # Teredo and 6to4 are among these
    ]
)
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")
_HOST_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")
_NUMBER = re.compile(r"\d+|0x[0-9a-f]*")


class AddressGuard:
    """Allows public addresses, and the private ranges that the operator has listed."""

    def __init__(self, allowed_ranges: Iterable[str]) -> None:
        self._allowed = parse_networks(allowed_ranges)

    def allows(self, address: str) -> bool:
        try:
            parsed = ipaddress.ip_address(address.partition("%")[0])
        except ValueError:
            return False
        if isinstance(parsed, IPv6Address) and (parsed.ipv4_mapped or parsed in _NAT64):
            parsed = IPv4Address(parsed.packed[-4:])
        if is_within(str(parsed), self._allowed):
            return True
        return (parsed.version == 4 or parsed in _GLOBAL_UNICAST) and not is_within(str(parsed), _NOT_PUBLIC)


def parse_url(text: str, guard: AddressGuard) -> URL:
    """Return the URL, or refuse it without repeating it.

    No name is looked up, since its answer may change. The guard has its say at each connection.
    """
    try:
        url = URL(text)
        host = (url.raw_host or "").lower()
        is_plain = text.isprintable() and not {" ", "\\"} & set(text) and 0 < len(host) <= 254
        is_usable = is_plain and url.scheme in ("http", "https") and bool(url.port and str(url.origin()))
    except ValueError:
        is_usable = False
    if not is_usable or not (":" in host or _HOST_NAME.fullmatch(host)):
        raise invalid_field("url", "Give a whole URL, such as https://hooks.example.com/events")
    if url.user == MASK:
        raise invalid_field("url", f"Write the user and password again, in place of {MASK}")
    if ":" in (url.user or ""):
        raise invalid_field("url", "Basic authentication allows no colon in the user's name")
    addresses = _addresses_in(host)
    if addresses and not any(map(guard.allows, addresses)):
        raise invalid_field(
            "url",
            "This address is not public. Give a public one, or ask the server's operator to allow its range "
            "with --webhook-allow-networks",
        )
    if addresses and _is_numeric(host) and host != addresses[0]:
        raise invalid_field("url", "Write an IPv4 address as four decimal numbers")
    return url


def masked(text: str) -> str:
    """A stored URL, as its organization's admins may see it."""
    url = URL(text)
    if url.raw_user is None and url.raw_password is None:
        return text
    return str(url.with_user(None)).replace("://", f"://{MASK}@", 1)


def _is_numeric(host: str) -> bool:
    return bool(_NUMBER.fullmatch(host.rstrip(".").rpartition(".")[2]))


def _addresses_in(host: str) -> list[str]:
    """The addresses that a host stands for with no look-up. Empty for an ordinary name."""
    if f".{host}".rstrip(".").endswith(".localhost"):
        return ["127.0.0.1", "::1"]
    if _is_numeric(host):
        # It reads the old spellings too, such as 0x7f.1 and 2130706433.
        with contextlib.suppress(OSError):
            return [socket.inet_ntoa(socket.inet_aton(host.rstrip(".")))]
        raise invalid_field("url", "Write an IPv4 address as four decimal numbers")
    return [host] if ":" in host else []
