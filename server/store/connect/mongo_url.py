"""Makes a client from `--mongo-url`, or refuses a malformed URL."""

import logging
import re
from typing import Any
from urllib.parse import unquote_plus

from motor.motor_asyncio import AsyncIOMotorClient
from pymongo.errors import PyMongoError
from pymongo.uri_parser import split_options

from server.store.connect import urls

log = logging.getLogger(__name__)

APP_NAME = "tenantrpc"

_FLAG = "--mongo-url"
_FORM = "mongodb://USER:PASSWORD@HOST:27017/NAME?OPTION=VALUE"
_TIMEOUTS = {"serverSelectionTimeoutMS": 3000, "connectTimeoutMS": 3000, "socketTimeoutMS": 30_000}


def new_client(url: str) -> AsyncIOMotorClient[dict[str, Any]]:
    """Make a client, which connects at its first use. A time-out in the URL wins over ours."""
    address, _, query = url.partition("?")
    pairs = [pair for pair in re.split("[&;]", query) if pair]
    if urls.has_raw_password(url) or any(pair.count("=") != 1 for pair in pairs):
        raise urls.malformed(_FLAG, _FORM)
    _check_files(_by_name(pairs))
    pairs = [pair for pair in pairs if _is_usable(pair, address, query)]
    timeouts: dict[str, Any] = {
        name: value for name, value in _TIMEOUTS.items() if name.lower() not in _by_name(pairs)
    }
    try:
        usable = f"{address}?{'&'.join(pairs)}" if pairs else address
        return AsyncIOMotorClient(usable, appname=APP_NAME, tz_aware=True, **timeouts)
    except (PyMongoError, ValueError, TypeError, OSError):
        raise urls.malformed(_FLAG, _FORM) from None


def _by_name(pairs: list[str]) -> dict[str, str]:
    return {name.lower(): unquote_plus(value) for name, _, value in (pair.partition("=") for pair in pairs)}


def _check_files(options: dict[str, str]) -> None:
    for name in ("tlsCAFile", "tlsCRLFile"):
        urls.check_authorities(_FLAG, name, options.get(name.lower()))
    file, password = options.get("tlscertificatekeyfile"), options.get("tlscertificatekeyfilepassword")
    urls.check_client_certificate(_FLAG, "tlsCertificateKeyFile", file, None, password)


def _is_usable(pair: str, address: str, query: str) -> bool:
    """Whether the driver takes this option. It would skip a bad one too, but quote it in its warning."""
    try:
        split_options(pair)
    except (PyMongoError, ValueError, TypeError):
        # An @ after the ? shows that the option may be part of a password.
        if "@" in pair and "@" not in address:
            raise urls.malformed(_FLAG, _FORM) from None
        name = pair.partition("=")[0]
        label = f"the option {name}" if "@" not in query and re.fullmatch(r"\w{1,50}", name) else "an option"
        log.warning("%s in %s is unknown or has a bad value, and is ignored", label, _FLAG)
        return False
    return True
