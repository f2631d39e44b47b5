"""What the calls of one HTTP request share."""

import itertools
import math
import secrets
from dataclasses import dataclass, field
from typing import NamedTuple

from schemas.errors import ApiError
from server.auth.caller import Caller
from server.auth.visit import Visit
from server.ratelimit.spending import Standing

_request_ids = map(f"req_{secrets.token_hex(6)}{{:08x}}".format, itertools.count())


class Credentials(NamedTuple):
    keys: tuple[str, ...] = ()
    """Every different key that the request carries."""
    organization_id: str | None = None
    address: str | None = None
    host: str | None = None
    visit: Visit | None = None
    """Set for an HTTP request with no key, so that a key always wins over a cookie."""


@dataclass(slots=True)
class Exchange:
    credentials: Credentials
    request_id: str = field(default_factory=_request_ids.__next__)
    caller: Caller | None = None
    refusal: ApiError | None = None
    """Why the caller was turned away, or a store could not answer. Later calls get the same."""
    standing: Standing | None = None
    retry_after: int = 0
    settled_at: float = 0.0
    """The monotonic time at which every process has seen this request's changes."""
    outcomes: list[tuple[str, str]] = field(default_factory=list)
    """The procedure and the outcome of each call."""
    cookie: str | None = None
    """A Set-Cookie value for the reply."""

    def note_standing(self, standing: Standing) -> None:
        if self.standing is None or standing.is_tighter_than(self.standing):
            self.standing = standing

    def headers(self) -> dict[str, str]:
        headers = {"X-Request-ID": self.request_id}
        if standing := self.standing:
            headers["X-RateLimit-Limit"] = str(standing.window.amount)
            headers["X-RateLimit-Remaining"] = str(standing.remaining)
            headers["X-RateLimit-Reset"] = str(math.ceil(standing.reset_at))
        if self.retry_after:
            headers["Retry-After"] = str(self.retry_after)
        if self.cookie:
            headers["Set-Cookie"] = self.cookie
        return headers
