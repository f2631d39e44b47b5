"""What the calls of one HTTP request share."""

import contextlib
import itertools
import logging
import math
import secrets
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from schemas.base import format_time
from schemas.errors import ApiError
from server.auth.browser import BrowserRequest
from server.auth.caller import Caller
from server.auth.records import OrganizationRecord
from server.fairness.slots import ANONYMOUS, TenantSlots, slots_of
from server.fairness.spool import Spool
from server.observability.current_call import enter_call
from server.observability.tracing import RequestTrace
from server.ratelimit.spending import Allowances
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.windows import UNLIMITED
from server.store.connect.mongo_faults import refusal_of_data
from server.store.database import StoreError
from server.store.ids import now

log = logging.getLogger(__name__)

_WARNED_AHEAD = timedelta(days=14)
_request_ids = map(f"req_{secrets.token_hex(6)}{{:08x}}".format, itertools.count())


def as_api_error(error: Exception, request_id: str, event: str = "a call failed") -> ApiError:
    """Return what the client may read of `error`, and log the rest."""
    if isinstance(error, ApiError):
        return error
    if refusal := refusal_of_data(error):
        return refusal
    log.error(event, exc_info=error, extra={"request_id": request_id})
    return ApiError("STORE_UNAVAILABLE" if isinstance(error, StoreError) else "INTERNAL")


class Credentials(NamedTuple):
    """What a request says about who sends it. None of it is checked yet."""

    keys: tuple[str, ...] = ()
    """Every different key that the request carries."""
    organization_id: str | None = None
    address: str | None = None
    host: str | None = None
    browser: BrowserRequest | None = None
    """Set for an HTTP request with no key, so that a key always wins over a cookie."""
    environment: str | None = None
    """The X-Environment header, which counts only beside an operator key."""

    @property
    def are_given(self) -> bool:
        return bool(self.keys or (self.browser and self.browser.token))


@dataclass(slots=True)
class Spent:
    """One charge to a call's limits."""

    organization: OrganizationRecord
    """As it was then. The units are billed under that plan."""
    allowances: Allowances
    units: int
    status: RateLimitStatus | None
    """None if no limit applies."""
    is_billed: bool = True


@dataclass(slots=True, eq=False)
class Charge:
    """What one call has spent. It is billed when the call ends, or refunded if the server fails it."""

    caller: Caller
    name: str
    spent: list[Spent]
    """First for admission, then for each `ctx.spend`."""
    is_final: bool = False
    """Set once the caller has had the work, so that a later failure refunds nothing."""
    has_served: bool = False
    """Set once it has stored, sent an event, or spent for work done. The storage cap then refunds nothing."""
    has_nothing_left: bool = False
    refusal: ApiError | None = None
    """Set once it has spent again with nothing left. A stream would otherwise overdraw without end."""


@dataclass(slots=True)
class RequestState:
    """The caller of one HTTP request, and what its calls gather for the reply's headers and the log."""

    credentials: Credentials
    request_id: str = field(default_factory=_request_ids.__next__)
    for_operator: bool = False
    """Whether it came to the operator's routes, which have other procedures and take other keys."""
    route: str | None = None
    """The declared path of the app's route that it came to, if any."""
    caller: Caller | None = None
    refusal: ApiError | None = None
    """Why the caller was refused, or a store could not answer. Later calls get the same."""
    rate_limit: RateLimitStatus | None = None
    retry_after: int = 0
    propagated_at: float = 0.0
    """The monotonic time at which every process has seen this request's changes."""
    outcomes: list[tuple[str, str]] = field(default_factory=list)
    """The procedure and the outcome of each call."""
    failures: list[ApiError] = field(default_factory=list)
    """The errors that were raised for it, whose tracebacks `release` drops."""
    charges: list[Charge] = field(default_factory=list)
    """The charges of the calls that were admitted and have not ended."""
    stream_id: str | None = None
    """Set for a subscription. A reconnect has the id of the stream that it resumes, and shares its slot."""
    slot_in: str | None = None
    """The organization among whose concurrent calls the request is counted."""
    counted_for: str | None = None
    """The organization among whose requests in flight this one is counted, once that is known."""
    parsed_bytes: int = 0
    """How much of its tenant's budget for parsed input the request holds. 0 for a small input."""
    spool: Spool | None = None
    idempotency_key: str | None = None
    """The header as it was sent."""
    more_headers: dict[str, str] = field(default_factory=dict)
    """For the reply, beside those that `headers` works out."""
    cookie: str | None = None
    """A Set-Cookie value for the reply."""
    trace: RequestTrace | None = None
    """Set only where OpenTelemetry has a provider."""
    _slots: TenantSlots | None = None

    @property
    def slots(self) -> TenantSlots:
        """The slots of the tenant that the request counts against. Once chosen, they stay the same."""
        if self._slots is None:
            self._slots = slots_of(self.counted_for or ANONYMOUS)
        return self._slots

    def release(self) -> None:
        """Give back the memory and the file that the request holds, and end its spans."""
        if self.parsed_bytes:
            self.slots.parsed_bytes.give_back(self.parsed_bytes)
        if self.spool:
            self.spool.close()
        if self.trace:
            self.trace.close(self.refusal.reason if self.refusal else "CLIENT_LEFT")
            self.trace = None
        # A traceback leads back to its error. Such a cycle would keep the input until the collector runs.
        for failure in self.failures:
            failure.__traceback__ = failure.__context__ = failure.__cause__ = None

    @contextlib.contextmanager
    def observing(self, name: str) -> Iterator[None]:
        """Name the log lines, and make the span, of a call that does not go through the pipeline.

        Its outcome is the ApiError that it raises, or else the last one counted.
        """
        enter_call((self.request_id, name))
        if (trace := self.trace) is None:
            yield
            return
        call = object()
        trace.begin(call, name)
        with trace.inside(call):
            yield
        trace.end(call, self.outcomes[-1][1] if self.outcomes else "CLIENT_LEFT")

    def refused(self, name: str, error: ApiError) -> ApiError:
        """Make the span of a call that its transport refuses, and return `error`."""
        if self.trace:
            self.trace.begin(error, name)
            self.trace.end(error, error.reason)
        return error

    def note_rate_limit(self, status: RateLimitStatus) -> None:
        """Keep the tightest status for the headers. A quota with overage is no limit, so it shows in none."""
        if status.window.amount < UNLIMITED and (
            not self.rate_limit or status.is_tighter_than(self.rate_limit)
        ):
            self.rate_limit = status

    def note_failure(self, error: Exception) -> ApiError:
        """Return the ApiError for `error`, and keep what it means for the rest of the request."""
        failure = as_api_error(error, self.request_id)
        self.failures.append(failure)
        if failure.kind.http_status == 503:
            # Otherwise each call of a batch would wait for the store in turn.
            self.refusal = failure
        self.retry_after = max(self.retry_after, failure.details.get("retryAfterSeconds", 0))
        return failure

    def headers(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        self.add_headers(headers)
        return headers

    def add_headers(self, headers: MutableMapping[str, str]) -> None:
        headers["X-Request-ID"] = self.request_id
        if self.more_headers:
            headers.update(self.more_headers)
        if status := self.rate_limit:
            headers["X-RateLimit-Limit"] = str(status.window.amount)
            headers["X-RateLimit-Remaining"] = str(status.remaining) if status.remaining > 0 else "0"
            if status.window.refills:
                headers["X-RateLimit-Reset"] = str(math.ceil(status.reset_at))
        if self.retry_after:
            headers["Retry-After"] = str(self.retry_after)
        # A token's holder can do nothing about its key.
        ends_at = self.caller and not self.caller.token and self.caller.secret_ends_at
        if ends_at and ends_at - now() < _WARNED_AHEAD:
            headers["X-Key-Expires-At"] = format_time(ends_at)
        if self.cookie:
            headers["Set-Cookie"] = self.cookie
