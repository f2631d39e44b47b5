"""Why a connection to a store failed, in words of our own: a driver's may hold a password."""

import re
from typing import NamedTuple


class Wording(NamedTuple):
    """How messages name a store and the parts of its URL."""

    store: str
    flag: str
    tls_on: str
    tls_off: str
    authorities: str
    client_certificate: str


_CERTIFICATE_FAULTS = {
    r"certificate has expired": "{store}'s TLS certificate has expired. Renew it, or check the clock.",
    r"not yet valid": "{store}'s TLS certificate is not valid yet. Check this host's clock.",
    r"certificate revoked": "{store}'s TLS certificate was revoked. Give it a new one.",
    r"(hostname|ip address) mismatch|doesn't match": (
        "{store}'s TLS certificate is for another host name. Use a name that it lists in {flag}."
    ),
    r"certificate.verify.failed": (
        "{store}'s TLS certificate is not trusted. Give its authority's file as {authorities} in {flag}."
    ),
    r"alert.(certificate|unknown.ca|bad.certificate|unsupported.certificate)": (
        "{store} wants a client certificate that it trusts. Check {client_certificate} in {flag}."
    ),
    r"alert.(protocol.version|handshake.failure)|unsupported.protocol|no.protocols.available": (
        "{store} and this host agree on no TLS version or cipher, or {store} wants a client certificate. "
        "Check its TLS settings, and {client_certificate} in {flag}."
    ),
}
_NO_TLS = "{store} did not answer the TLS handshake. If it does not use TLS, {tls_off} in {flag}."
_ADDRESS_FAULTS = {
    r"name or service not known|name resolution|nodename nor servname|no address associated|getaddrinfo"
    r"|'idna' codec": "Cannot reach {store}: DNS does not know its host name. Check the host in {flag}.",
    r"connection refused|connect call failed|actively refused": (
        "Cannot reach {store}: the connection was refused. Check that it is up, and the host and port in "
        "{flag}."
    ),
    r"no such file": "Cannot reach {store}: its socket does not exist. Check the path in {flag}.",
    r"permission denied": "Cannot reach {store}: this user may not open its socket. Check the permissions.",
    r"unreachable|no route to host": "Cannot reach {store}: there is no route to the host in {flag}.",
    r"wrong.version.number|record.layer.failure": _NO_TLS,
}
_CLOSED = r"connection closed|connection reset|connectionreset|connection lost|broken pipe|eof"


def network_fault(text: str, wording: Wording, *, uses_tls: bool | None) -> str | None:
    """Return the cause that a driver's `text` points to, if it is one of DNS, TCP or TLS.

    `uses_tls` is None for a connection that has worked, whose TLS settings are then not in doubt.
    """
    faults = _CERTIFICATE_FAULTS | _ADDRESS_FAULTS
    silent = "Cannot reach {store}: it did not answer in time. Check that it is up"
    if uses_tls is None:
        faults[_CLOSED] = "{store} closed the connection. Check that it is up."
        silent += ", and neither overloaded nor too far away."
    elif uses_tls:
        faults["handshake failed"] = _NO_TLS
        faults[_CLOSED] = (
            "{store} closed the TLS connection. It may want a client certificate that it trusts: check "
            "{client_certificate} in {flag}."
        )
        silent += " at the host and port in {flag}, past any firewall. If it does not use TLS, {tls_off}."
    else:
        faults[_CLOSED] = (
            "{store} closed the connection at once. If it requires TLS, {tls_on} in {flag}; otherwise "
            "check that the port is {store}'s."
        )
        silent += " at the host and port in {flag}, past any firewall."
    faults[r"timed out|timeout ?error|timeout (connecting|reading|writing)|found yet"] = silent
    message = first_match(faults, text)
    return message and message.format(**wording._asdict())


def first_match(messages: dict[str, str], text: str) -> str | None:
    """Return the message of the first pattern that `text` holds, in any case."""
    return next((message for pattern, message in messages.items() if re.search(pattern, text, re.I)), None)
