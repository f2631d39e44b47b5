"""An OpenTelemetry span for each call. Nothing here runs, or imports the library, without a provider.

A span holds names that the server chose, and never a client's text or an exception's.

Each call of a batch has its own span, and so does a refused call. A request that is refused before its calls
are read has none. In the span of a job's attempt, the request id is the job's id.
"""

import contextlib
import os
import sys
from collections.abc import Awaitable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from schemas.errors import ApiError
from schemas.version import VERSION

if TYPE_CHECKING:
    from opentelemetry.trace import Span, Tracer

T = TypeVar("T")

_NOT_ERRORS = ("OK", "CLIENT_LEFT", "STOPPED", "LOST")


def find_tracer() -> "Tracer | None":
    """The tracer of the provider that the app or `opentelemetry-instrument` has set, if there is one."""
    if "opentelemetry.trace" not in sys.modules and "OTEL_PYTHON_TRACER_PROVIDER" not in os.environ:
        return None
    try:
        from opentelemetry import trace
    except ImportError:
        return None
    tracer = trace.get_tracer("tenantrpc", VERSION)
    return None if isinstance(tracer, trace.ProxyTracer | trace.NoOpTracer) else tracer


class Request(Protocol):
    request_id: str
    counted_for: str | None


class RequestTrace:
    """The spans of one request's calls, each a child of the request's `traceparent`."""

    def __init__(self, tracer: "Tracer", headers: Mapping[str, str], request: Request) -> None:
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        self._tracer = tracer
        self._request = request
        # Not `tracestate` or `baggage`: they are a client's text, which the library would log and pass on.
        carrier = {"traceparent": headers.get("traceparent", "")}
        self._parent = TraceContextTextMapPropagator().extract(carrier)
        self._open: dict[object, Span] = {}

    def begin(self, call: object, name: str, *, is_job: bool = False) -> None:
        """Start a span. `call` is any object by which the other methods will name it."""
        from opentelemetry.trace import SpanKind

        # `rpc.system` is deprecated, but older dashboards go by it.
        attributes = {"rpc.system.name": "tenantrpc", "rpc.system": "tenantrpc", "rpc.method": name}
        kind = SpanKind.CONSUMER if is_job else SpanKind.SERVER
        self._open[call] = self._tracer.start_span(name, self._parent, kind, attributes)

    @contextlib.contextmanager
    def inside(self, call: object) -> Iterator[None]:
        """Make the call's span current, and end it if the call fails."""
        from opentelemetry.trace import use_span

        try:
            with use_span(self._open[call], record_exception=False, set_status_on_exception=False):
                yield
        except ApiError as error:
            self.end(call, error.reason)
            raise

    async def admit(self, name: str, admitting: Awaitable[T]) -> T:
        """Begin a call's span, and keep it open under what `admitting` returns."""
        self.begin(admitting, name)
        with self.inside(admitting):
            call = await admitting
        self._open[call] = self._open.pop(admitting)
        return call

    async def run(self, call: object, running: Awaitable[Any]) -> Any:
        with self.inside(call):
            result = await running
        self.end(call, "OK")
        return result

    def end(self, call: object, outcome: str) -> None:
        from opentelemetry.trace import StatusCode

        span = self._open.pop(call)
        span.set_attribute("tenantrpc.outcome", outcome)
        span.set_attribute("rpc.response.status_code", outcome)
        span.set_attribute("tenantrpc.request_id", self._request.request_id)
        if organization_id := self._request.counted_for:
            span.set_attribute("tenantrpc.organization_id", organization_id)
        if outcome not in _NOT_ERRORS:
            span.set_attribute("error.type", outcome)
            span.set_status(StatusCode.ERROR, outcome)
        span.end()

    def close(self, outcome: str) -> None:
        """End the spans of the calls that were admitted and never finished."""
        for call in list(self._open):
            self.end(call, outcome)
