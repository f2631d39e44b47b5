"""From `--redis-url` to a client, or to a message that says what is wrong with the URL."""

import logging
import re
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from server.settings import SetupError
from server.store.connect import urls

log = logging.getLogger(__name__)

_FLAG = "--redis-url"


def new_client(url: str) -> Redis:
    """Make a client, which connects at its first use. A time-out in the URL wins over ours."""
    _check_address(url)
    address, _, query = url.partition("?")
    options = dict(parse_qsl(query))
    for name, value in options.items():
        _check_option(url, address, name, value)
        if name in ("socket_timeout", "socket_connect_timeout") and float(value) <= 0:
            raise SetupError(f"The {name} in {_FLAG} must be over 0 seconds.")
    _check_files(options)
    client: Redis = Redis.from_url(
        url, socket_connect_timeout=3, socket_timeout=3, retry=Retry(NoBackoff(), 1)
    )
    # Ledgers are bytes, whatever the URL asks for.
    client.connection_pool.connection_kwargs["decode_responses"] = False
    return client


def _unusable(fault: str) -> SetupError:
    return SetupError(f"{_FLAG} is not a usable URL: {fault}. Write it as redis://USER:PASSWORD@HOST:6379/0.")


def _check_address(url: str) -> None:
    if url.startswith("unix://"):
        return
    if not url.lower().startswith(("redis://", "rediss://")):
        raise _unusable("it must start with redis://, rediss:// for TLS, or unix://")
    urls.check_password_is_encoded(_FLAG, url)
    if "@" in url.partition("#")[2]:
        raise urls.unencoded_password(_FLAG)
    try:
        parts = urlsplit(url)
    except ValueError:
        raise _unusable("square brackets go round an IPv6 address; elsewhere write %5B and %5D") from None
    if "," in parts.netloc.rpartition("@")[2]:
        raise _unusable("it takes one host")
    try:
        parts.port  # noqa: B018  (reading it checks it)
    except ValueError:
        raise _unusable("the port must be a number up to 65535, and @HOST must follow a password") from None
    if not re.fullmatch(r"[/\d]*", parts.path):
        log.warning("the database in %s is not a number, and is ignored", _FLAG)


def _check_option(url: str, address: str, name: str, value: str) -> None:
    """Have the driver make a connection with this option alone. That opens no socket."""
    try:
        ConnectionPool.from_url(f"{address}?{urlencode({name: value})}").make_connection()  # type: ignore[no-untyped-call]
    except (TypeError, ValueError, AttributeError, LookupError, RedisError) as error:
        label = urls.option_label(name, url)
        if "@" in value and "@" not in address:
            raise urls.unencoded_password(_FLAG) from None
        if "unexpected keyword" not in str(error):
            raise SetupError(f"{_FLAG} has a value that is not valid for {label}.") from None
        if name in ("ssl", "tls") or (name.startswith("ssl_") and not uses_tls(url)):
            raise SetupError(
                f"{_FLAG} cannot ask for TLS with {label}. Start it with rediss:// for TLS, and leave out "
                "ssl= and tls=."
            ) from None
        raise SetupError(
            f"{_FLAG} has {label}, which is unknown. Remove it, or check its spelling."
        ) from None


def _check_files(options: dict[str, str]) -> None:
    def option(name: str) -> urls.Option:
        return urls.Option(name, options.get(name))

    urls.check_authorities(_FLAG, option("ssl_ca_certs"))
    urls.check_client_certificate(
        _FLAG, option("ssl_certfile"), option("ssl_keyfile"), option("ssl_password")
    )
    if not Path(options.get("ssl_ca_path", ".")).is_dir():
        raise SetupError(f"The ssl_ca_path in {_FLAG} is not a folder.")


def uses_tls(url: str) -> bool:
    return url.lower().startswith("rediss:")
