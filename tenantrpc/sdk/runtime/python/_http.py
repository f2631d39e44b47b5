"""What went wrong at the level of HTTP."""

import contextlib
import logging
import time
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from ._errors import RequestTimeoutError, TenantRpcError, TransportError, read_error
from ._options import Options

log = logging.getLogger(__package__)

_BEFORE_SENDING = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


def request_arguments(options: Options, path: str, body: bytes, headers: dict[str, str]) -> dict[str, Any]:
    return {
        "method": "POST",
        "url": options.url + path,
        "content": body,
        "headers": options.headers | headers,
        "timeout": options.timeout,
        # A redirect would hand the key to wherever it points.
        "follow_redirects": False,
    }


def network_failure(cause: httpx.RequestError, options: Options) -> TransportError:
    sent = not isinstance(cause, _BEFORE_SENDING)
    error: TransportError
    if isinstance(cause, httpx.TimeoutException):
        error = RequestTimeoutError(f"{options.url} was silent for {options.timeout:g} s.", sent=sent)
    else:
        what = "Lost the connection to" if sent else "Cannot connect to"
        error = TransportError(f"{what} {options.url}: {str(cause) or type(cause).__name__}", sent=sent)
    error.__cause__ = cause
    return error


def note_key_expiry(response: httpx.Response, options: Options) -> None:
    if (moment := response.headers.get("X-Key-Expires-At")) and not options.expiries_logged:
        options.expiries_logged.add(moment)
        log.warning("The API key for %s stops working at %s. Replace it before then.", options.url, moment)


def read_json(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        return None


def refusal(response: httpx.Response, reply: Any) -> TenantRpcError:
    """The error in a reply, or one that says that the reply is not the server's own."""
    error: TenantRpcError | None = read_error(reply.get("error")) if isinstance(reply, dict) else None
    if error is None:
        error = TransportError(
            f"{response.url} answered with status {response.status_code}, "
            "and not as this API's server does. Check the URL, and any proxy on the way."
        )
        error.http_status = response.status_code
        error.request_id = response.headers.get("X-Request-ID")
    if error.retry_after_seconds is None and response.is_error:
        error.retry_after_seconds = _retry_after(response.headers.get("Retry-After", ""))
    return error


def _retry_after(header: str) -> float | None:
    if header.isdecimal():
        return float(header)
    with contextlib.suppress(ValueError, OverflowError):
        return max(0.0, parsedate_to_datetime(header).timestamp() - time.time())
    return None
