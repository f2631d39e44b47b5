"""Checks that the URLs of both stores share. No message repeats a part that may be of a password."""

import re
import ssl
from pathlib import Path
from typing import NamedTuple

from server.settings import SetupError


class Option(NamedTuple):
    """An option of a URL, with its decoded value if it is given."""

    name: str
    value: str | None


def check_password_is_encoded(flag: str, url: str) -> None:
    """Refuse a URL whose password holds a raw `/`, `?` or `#`. A driver would read it as a host or option."""
    rest = re.sub(r"^[^/?]*", "", url.partition("://")[2])
    path, _, query = rest.partition("?")
    if "@" in path or any("@" in pair.partition("=")[0] for pair in query.split("&")):
        raise unencoded_password(flag)


def unencoded_password(flag: str) -> SetupError:
    return SetupError(
        f"{flag} has a special character in its user or password. Percent-encode it: write @ as %40, "
        ": as %3A, / as %2F, ? as %3F, # as %23 and % as %25."
    )


def option_label(name: str, url: str) -> str:
    """Name an option for a message, unless a later `@` shows that it may be part of a password."""
    is_safe = "@" not in url.partition("?")[2] and re.fullmatch(r"\w{1,50}", name)
    return f"the option {name}" if is_safe else "an option"


def check_authorities(flag: str, file: Option) -> None:
    """Refuse a file of certificate authorities, or of revoked certificates, that cannot be loaded."""
    if file.value is None:
        return
    _check_readable(flag, file)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(file.value)
    except ssl.SSLError:
        raise SetupError(f"The {file.name} in {flag} holds no certificate in PEM format.") from None


def check_client_certificate(flag: str, certificate: Option, key: Option, password: Option) -> None:
    """Refuse a client certificate that cannot be loaded. OpenSSL itself would prompt for a password."""
    if certificate.value is None:
        if key.value is not None:
            raise SetupError(f"{flag} has {key.name} but no {certificate.name}. Give both.")
        return
    check_authorities(flag, certificate)
    key = certificate if key.value is None else key
    _check_readable(flag, key)
    is_encrypted = False

    def give_password() -> str:
        nonlocal is_encrypted
        is_encrypted = True
        return password.value or ""

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(certificate.value, key.value, give_password)
    except (ssl.SSLError, ValueError) as error:
        if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
            fault = "holds a private key that does not match the certificate"
        elif is_encrypted:
            fault = f"holds an encrypted key, and {password.name} is missing or wrong"
        else:
            fault = "holds no private key in PEM format"
        raise SetupError(f"The {key.name} in {flag} {fault}.") from None


def _check_readable(flag: str, file: Option) -> None:
    try:
        Path(file.value or "").open("rb").close()
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not a path"
        raise SetupError(f"Cannot read the {file.name} in {flag}: {reason}.") from None
