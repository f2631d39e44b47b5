"""Says why a connection to a store failed. A driver's own message may hold a password, so it is not shown."""

import re

# pymongo drops the socket's exception and keeps only its text, so these cannot go by type.
_FAULTS = {
    r"certificate has expired": "{store}'s TLS certificate has expired. Renew it, or check the clock.",
    r"(hostname|ip address) mismatch": (
        "{store}'s TLS certificate is for another host name. Use a name that it lists in {flag}."
    ),
    r"certificate.verify.failed": (
        "{store}'s TLS certificate is not trusted. Give its authority's file as {ca_option} in {flag}."
    ),
    r"name or service not known|name resolution|nodename nor servname|'idna' codec": (
        "Cannot reach {store}: DNS does not know its host name. Check the host in {flag}."
    ),
    r"connection refused|connect call failed": (
        "Cannot reach {store}: the connection was refused. Check that it is up, and the port in {flag}."
    ),
}
_OTHER = (
    "Cannot reach {store} ({kind}). Check that it is up at the host and port in {flag}, and that both sides "
    "agree on TLS ({tls_advice}) and on a client certificate."
)


def network_fault(error: Exception, *, store: str, flag: str, ca_option: str, tls_advice: str) -> str:
    """Name the fault of DNS, TCP or TLS that is behind a driver's error."""
    message = next(
        (text for pattern, text in _FAULTS.items() if re.search(pattern, str(error), re.I)), _OTHER
    )
    kind = type(error).__name__
    return message.format(store=store, flag=flag, ca_option=ca_option, tls_advice=tls_advice, kind=kind)
