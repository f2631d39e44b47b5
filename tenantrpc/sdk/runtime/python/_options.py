"""A client's settings, and when they let a call be repeated."""

import math
import os
import random
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from ._errors import ApiError, TenantRpcError, TransportError
from ._product import DEFAULT_URL, VARIABLE_PREFIXES

_SETTINGS = ("URL", "API_KEY", "ORG_ID", "OPERATOR_KEY")
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_NOT_RUN = ("RATE_LIMIT_EXCEEDED", "TOO_MANY_CONCURRENT_CALLS")


@dataclass(frozen=True)
class Options:
    url: str
    rpc_path: str
    headers: dict[str, str] = field(repr=False)
    timeout: float
    max_retries: int
    max_retry_wait: float
    idempotency_key: str | None = None
    expiries_logged: set[str] = field(default_factory=set, repr=False)

    def __post_init__(self) -> None:
        if not 0 < self.timeout < math.inf:
            raise ValueError("timeout must be a finite number of seconds above 0.")
        if not (self.max_retries >= 0 and self.max_retry_wait >= 0):
            raise ValueError("max_retries and max_retry_wait may not be negative.")
        if self.idempotency_key is not None and not re.fullmatch(r"[!-~]{1,255}", self.idempotency_key):
            raise ValueError("idempotency_key takes 1 to 255 ASCII characters, with no space.")

    def wait_before_retry(self, error: TenantRpcError, retries: int, *, repeatable: bool) -> float | None:
        """Seconds, or None to give up. A call is `repeatable` if running it twice does no harm."""
        if retries >= self.max_retries or not (did_not_run(error) or (repeatable and _may_pass(error))):
            return None
        if (asked := error.retry_after_seconds) is not None:
            # The jitter keeps clients that were refused together from returning together.
            return asked + random.uniform(0, 0.25) if asked <= self.max_retry_wait else None
        return min(0.5 * 2.0 ** min(retries, 4) * random.uniform(0.5, 1), self.max_retry_wait)


def did_not_run(error: TenantRpcError) -> bool:
    if isinstance(error, ApiError):
        return error.reason in _NOT_RUN
    return isinstance(error, TransportError) and not error.sent


def _may_pass(error: TenantRpcError) -> bool:
    if isinstance(error, ApiError):
        return error.retry_strategy == "backoff" and error.code != "TOO_MANY_REQUESTS"
    return error.http_status is None or error.http_status in _PASSING_STATUSES


def _variable(setting: str) -> str:
    """The name of the variable that holds a setting.

    All settings come from the first prefix that has any, so that no key goes to another product's URL.
    """
    in_use = (
        prefix for prefix in VARIABLE_PREFIXES for each in _SETTINGS if _setting(None, f"{prefix}_{each}")
    )
    return f"{next(in_use, VARIABLE_PREFIXES[0])}_{setting}"


def _setting(given: str | None, variable: str) -> str:
    return (os.environ.get(variable, "") if given is None else given).strip()


def read_url(given: str | None, rpc_path: str) -> str:
    url = _setting(given, variable := _variable("URL")) or DEFAULT_URL
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isprintable() or "@" in parts.netloc or set(url) & set("?# "):
        raise ValueError(
            f"url (or {variable}) must be the server's address, such as https://api.example.com."
        )
    path = parts.path.rstrip("/")
    return parts._replace(path=path.removesuffix(rpc_path if path.endswith(rpc_path) else "/rpc")).geturl()


def read_headers(api_key: str | None, key_setting: str, organization_id: str | None) -> dict[str, str]:
    headers = {"Content-Type": "application/json"}
    for header, name, given, variable in [
        ("X-API-Key", "api_key", api_key, _variable(key_setting)),
        ("X-Organization-ID", "organization_id", organization_id, _variable("ORG_ID")),
    ]:
        if value := _setting(given, variable):
            # Checked here, because the HTTP library's own error would show the value.
            if not (value.isascii() and value.isprintable()):
                raise ValueError(
                    f"{name} (or {variable}) holds a character that it cannot have. Copy it again."
                )
            headers[header] = value
    return headers
