"""Checks that the URLs of both stores share. No message repeats any part of a URL."""

import re
import ssl

from server.settings import SetupError


def malformed(flag: str, form: str) -> SetupError:
    return SetupError(
        f"{flag} is not a usable URL. Write it as {form}, and check its options. Percent-encode special "
        "characters in the user and password: @ as %40, : as %3A, / as %2F, ? as %3F, # as %23 and % as %25."
    )


def has_raw_password(url: str) -> bool:
    """Whether the password holds a raw `/` or `?`. A driver would read its parts as a host or an option."""
    rest = re.sub(r"^[^/?]*", "", url.partition("://")[2])
    path, _, query = rest.partition("?")
    return "@" in path or any("@" in pair.partition("=")[0] for pair in query.split("&"))


def check_authorities(flag: str, option: str, file: str | None) -> None:
    """Refuse a file of certificate authorities, or of revoked certificates, that cannot be loaded."""
    if file is None:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(file)
    except (OSError, ValueError):
        raise SetupError(f"Cannot read the {option} in {flag}. Give the path of a PEM file.") from None


def check_client_certificate(
    flag: str, option: str, file: str | None, key_file: str | None, password: str | None
) -> None:
    """Refuse a client certificate that cannot be loaded. In a driver, OpenSSL would prompt for a password."""
    if file is None:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(file, key_file, password or "")
    except (OSError, ValueError):
        raise SetupError(
            f"Cannot read the {option} in {flag}. Give the path of a PEM certificate, with its private key "
            "and any password of that key."
        ) from None
