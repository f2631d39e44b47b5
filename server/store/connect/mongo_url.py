"""From `--mongo-url` to a client, or to a message that says what is wrong with the URL."""

import logging
import re
from typing import Any
from urllib.parse import unquote_plus

from motor.motor_asyncio import AsyncIOMotorClient
from pymongo.errors import PyMongoError
from pymongo.uri_parser import split_options

from server.settings import SetupError
from server.store.connect import urls
from server.store.connect.mongo_faults import srv_fault
from server.store.connect.network_faults import first_match

log = logging.getLogger(__name__)

APP_NAME = "tenantrpc"

_FLAG = "--mongo-url"
_TIMEOUTS = {"serverSelectionTimeoutMS": 3000, "connectTimeoutMS": 3000, "socketTimeoutMS": 30_000}
_FAULTS = {
    r"uri scheme": "it must start with mongodb:// or mongodb+srv://",
    r"one, and only one|not include a port": "mongodb+srv:// takes one host name and no port",
    r"at least one host|empty host": "a host is missing",
    r"port (must|contains)": "the port must be a number from 1 to 65535, and @HOST must follow a password",
    r"ipv6": "an IPv6 address goes in square brackets, and @HOST must follow a password",
    r"database name": 'a database name cannot hold a space or any of / \\ " $',
    r"not valid username|requires a username": "the user is missing",
    r"requires a password|password is required": "the password is missing",
    r"key=value|option separators": "options are written ?name=value&name=value",
    r"directconnection": "directConnection=true takes one host, and no mongodb+srv:// or loadBalanced",
    r"loadbalanced": "loadBalanced=true takes one host, and no replicaSet",
    r"only allowed with|srvmaxhosts|srvallowed": "an option that starts with srv does not fit the rest",
    r"\btls|\bssl|crl checking": "its TLS options contradict each other",
    r"read ?preference|staleness": "its readPreference options contradict each other",
    r"auth|x509|gssapi|mongodb-": "authMechanism, authSource, the user and the password do not fit together",
    r"cannot set (w|both)": "its options w, journal and fsync contradict each other",
    r"pool ?size": "minPoolSize is over maxPoolSize",
}


def new_client(url: str) -> AsyncIOMotorClient[dict[str, Any]]:
    """Make a client, which connects at its first use. A time-out in the URL wins over ours."""
    urls.check_password_is_encoded(_FLAG, url)
    address, _, query = url.partition("?")
    pairs = [pair for pair in re.split("[&;]", query) if pair]
    _check_files(_by_name(pairs))
    pairs = [pair for pair in pairs if _is_usable(pair, url)]
    timeouts: dict[str, Any] = {
        name: value for name, value in _TIMEOUTS.items() if name.lower() not in _by_name(pairs)
    }
    try:
        usable = f"{address}?{'&'.join(pairs)}" if pairs else address
        return AsyncIOMotorClient(usable, appname=APP_NAME, tz_aware=True, **timeouts)
    except (PyMongoError, ValueError, TypeError, OSError) as error:
        if "must be escaped according to" in str(error) and "Port" not in str(error):
            raise urls.unencoded_password(_FLAG) from None
        raise SetupError(srv_fault(error) or _unusable(first_match(_FAULTS, str(error)))) from None


def uses_tls(url: str) -> bool:
    options = _by_name(re.split("[&;]", url.partition("?")[2]))
    if stated := options.get("tls") or options.get("ssl"):
        return stated == "true"
    return url.startswith("mongodb+srv:") or any(name.startswith("tls") for name in options)


def _unusable(fault: str | None) -> str:
    return (
        f"{_FLAG} is not a usable MongoDB URL{f': {fault}' if fault else ''}. "
        "Write it as mongodb://USER:PASSWORD@HOST:27017/NAME."
    )


def _by_name(pairs: list[str]) -> dict[str, str]:
    return {name.lower(): unquote_plus(value) for name, _, value in (pair.partition("=") for pair in pairs)}


def _check_files(options: dict[str, str]) -> None:
    def option(name: str) -> urls.Option:
        return urls.Option(name, options.get(name.lower()))

    urls.check_authorities(_FLAG, option("tlsCAFile"))
    urls.check_authorities(_FLAG, option("tlsCRLFile"))
    both = option("tlsCertificateKeyFile")
    urls.check_client_certificate(_FLAG, both, both, option("tlsCertificateKeyFilePassword"))


def _is_usable(pair: str, url: str) -> bool:
    """Whether the driver takes this option. It would skip a bad one too, but quote it in its warning."""
    if pair.count("=") != 1:
        raise SetupError(_unusable("options are written ?name=value&name=value, with = in a value as %3D"))
    try:
        split_options(pair)
    except (PyMongoError, ValueError, TypeError) as error:
        if "@" in pair and "@" not in url.partition("?")[0]:
            raise urls.unencoded_password(_FLAG) from None
        fault = "is unknown" if "unknown option" in str(error).lower() else "has a value that is not valid"
        log.warning(
            "%s in %s %s, and is ignored", urls.option_label(pair.partition("=")[0], url), _FLAG, fault
        )
        return False
    return True
