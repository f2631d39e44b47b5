"""Makes a client from `--redis-url`, or refuses a malformed URL."""

import logging
import re
import ssl
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from server.store.connect import urls

log = logging.getLogger(__name__)

_FLAG = "--redis-url"
_FORM = "redis://USER:PASSWORD@HOST:6379/0, or with rediss:// for TLS"


def new_client(url: str) -> Redis:
    """Make a client, which connects at its first use. A time-out in the URL wins over ours."""
    is_tcp = not url.startswith("unix://")
    if is_tcp and (urls.has_raw_password(url) or "@" in url.partition("#")[2]):
        raise urls.malformed(_FLAG, _FORM)
    options = dict(parse_qsl(url.partition("?")[2]))
    urls.check_authorities(_FLAG, "ssl_ca_certs", options.get("ssl_ca_certs"))
    certificate = (options.get(name) for name in ("ssl_certfile", "ssl_keyfile", "ssl_password"))
    urls.check_client_certificate(_FLAG, "ssl_certfile", *certificate)
    # Python 3.13 turns this check on, and it refuses the authority that `openssl req -x509` makes.
    not_strict = {"ssl_exclude_verify_flags": [ssl.VERIFY_X509_STRICT]}
    tls: dict[str, Any] = not_strict if "ssl_ca_certs" in options else {}
    try:
        client: Redis = Redis.from_url(
            url, socket_connect_timeout=3, socket_timeout=3, retry=Retry(NoBackoff(), 1), **tls
        )
        # This has the driver check the options. It opens no socket.
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (TypeError, ValueError, AttributeError, LookupError, RedisError):
        raise urls.malformed(_FLAG, _FORM) from None
    if is_tcp and not re.fullmatch(r"[/\d]*", urlsplit(url).path):
        log.warning("the database in %s is not a number, and is ignored", _FLAG)
    # Ledgers are bytes, whatever the URL asks for.
    client.connection_pool.connection_kwargs["decode_responses"] = False
    return client
