"""Posting one event to a receiver that may be slow, huge or hostile.

Only the reply's status is kept. Its body is never read, so that no tenant can read a service through us.
"""

import asyncio
import base64
import concurrent.futures
import contextlib
import itertools
import math
import re
import socket
import threading
from collections.abc import AsyncIterator
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from aiohttp.connector import Connection
from aiohttp.http_exceptions import HttpProcessingError
from yarl import URL

from schemas.version import VERSION
from server.services.webhooks.destinations import AddressGuard
from server.store.ids import now

TIMEOUT_SECONDS = 15

_MOST_ADDRESSES = 8
_MOST_INTERIM_REPLIES = 50
# HTTP sets no bounds. These keep one reply within 8 MiB of memory.
_MOST_HEADERS = 256
_LONGEST_LINE_BYTES = 32 * 1024
_RECEIVE_BUFFER_BYTES = 16 * 1024
_FOR_EXAMPLES = re.compile(r"(.*\.)?(example(\.com|\.net|\.org)?|invalid)\.*")
_UNSAFE = re.compile(r"[^A-Za-z0-9._~!$&'()*+,;=:@/?%-]|%(?![0-9A-Fa-f]{2})")


class Outcome(NamedTuple):
    status: int | None
    error: str | None
    """In our own words, since a library's may repeat the URL or the reply. None for a success."""
    retry_after: int = 0


class _Refused(OSError):
    """A connection that we chose not to make. Its text is for the tenant."""


def look_up(host: str, port: int) -> list[Any]:
    return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)


class _Resolver(AbstractResolver):
    """Gives each look-up a thread. In a shared pool, one tenant's slow name server would hold up all."""

    async def resolve(self, host: str, port: int = 0, family: int = 0) -> list[ResolveResult]:
        if _FOR_EXAMPLES.fullmatch(host):
            raise _Refused("This host name is reserved for examples.")
        answer: concurrent.futures.Future[list[Any]] = concurrent.futures.Future()
        answer.set_running_or_notify_cancel()

        def ask() -> None:
            try:
                answer.set_result(look_up(host, port))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=ask, name="look-up", daemon=True).start()
        found = await asyncio.wrap_future(answer)
        flags = socket.AI_NUMERICHOST | socket.AI_NUMERICSERV
        return [
            ResolveResult(hostname=host, host=address[0], port=port, family=kind, proto=proto, flags=flags)
            for kind, _, proto, _, address in found[:_MOST_ADDRESSES]
        ]

    async def close(self) -> None:
        """Do nothing: each thread ends with its look-up."""


class _Reply(aiohttp.ClientResponse):
    """Gives up on a stream of 1xx replies, which aiohttp would parse for as long as they come."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        protocol: Any = connection.protocol
        read, replies = protocol.read, itertools.count()

        async def read_a_few() -> Any:
            if next(replies) > _MOST_INTERIM_REPLIES:
                raise aiohttp.ClientPayloadError
            return await read()

        protocol.read = read_a_few
        try:
            return await super().start(connection)
        finally:
            del protocol.read


def _as_written(text: str) -> URL:
    """Parse a URL, but keep the escapes in its path and query, which a signature in it may cover."""
    parts = urlsplit(text)
    path, query = (_UNSAFE.sub(lambda found: quote(found[0]), each) for each in (parts.path, parts.query))
    url = URL(text)
    return URL.build(
        scheme=url.scheme, authority=url.raw_authority, path=path or "/", query_string=query, encoded=True
    )


class Sender:
    def __init__(self, http: aiohttp.ClientSession) -> None:
        self._http = http

    async def post(self, url: str, headers: dict[str, str], body: bytes) -> Outcome:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await self._post(_as_written(url), headers, body)
        except TimeoutError:
            error = f"No reply came within {TIMEOUT_SECONDS} s."
        except aiohttp.ClientConnectorCertificateError:
            error = "The TLS certificate is not valid for this host, has expired, or is not trusted."
        except aiohttp.ClientSSLError:
            error = "The TLS handshake failed."
        except aiohttp.ClientConnectorError as failure:
            if isinstance(failure.os_error, _Refused):
                error = str(failure.os_error)
            elif isinstance(failure, aiohttp.ClientConnectorDNSError):
                error = "The host name was not found."
            else:
                error = "No connection could be made."
        except (aiohttp.ClientError, HttpProcessingError, OSError, ValueError):
            error = "The reply broke off, or was not HTTP."
        return Outcome(None, error)

    async def _post(self, url: URL, headers: dict[str, str], body: bytes) -> Outcome:
        if url.user or url.password:
            credentials = base64.b64encode(f"{url.user or ''}:{url.password or ''}".encode()).decode()
            headers = headers | {"Authorization": f"Basic {credentials}"}
        posting = self._http.post(url.with_user(None), data=body, headers=headers, allow_redirects=False)
        async with posting as reply:
            status, wait = reply.status, reply.headers.get("Retry-After", "")
        if 200 <= status < 300:
            return Outcome(status, None)
        advice = " Redirects are not followed." if 300 <= status < 400 else ""
        return Outcome(status, f"The receiver answered {status}.{advice}", _seconds_of(wait))


def _seconds_of(retry_after: str) -> int:
    """Read a Retry-After header, which is a number of seconds or a date."""
    if re.fullmatch(r"[0-9]{1,9}", retry_after):
        return int(retry_after)
    try:
        moment = parsedate_to_datetime(retry_after)
        return max(math.ceil((moment.replace(tzinfo=moment.tzinfo or UTC) - now()).total_seconds()), 0)
    except (ValueError, OverflowError):
        return 0


@contextlib.asynccontextmanager
async def open_sender(guard: AddressGuard) -> AsyncIterator[Sender]:
    def guarded_socket(target: aiohttp.AddrInfoType) -> socket.socket:
        """Check the very address that is about to be connected to, whatever led to it."""
        family, kind, protocol, _, address = target
        if not guard.allows(str(address[0])):
            raise _Refused("The host's address is not public, and the server's operator has not allowed it.")
        made = socket.socket(family, kind, protocol)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        return made

    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(
            limit=0, resolver=_Resolver(), socket_factory=guarded_socket, keepalive_timeout=1
        ),
        headers={"Content-Type": "application/json", "User-Agent": f"tenantrpc/{VERSION}"},
        cookie_jar=aiohttp.DummyCookieJar(),
        response_class=_Reply,
        auto_decompress=False,
        max_headers=_MOST_HEADERS,
        max_field_size=_LONGEST_LINE_BYTES,
        max_line_size=_LONGEST_LINE_BYTES,
        # A proxy would connect to addresses that the guard never sees.
        trust_env=False,
    ) as http:
        yield Sender(http)
