"""Prometheus metrics, summed over all workers. No label holds a key, a tenant or a client's text.

prometheus_client decides where it keeps values when it is imported, so it is imported only after
`exposing` has named their folder.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator

from server.rpc.request_state import RequestState
from server.settings import SetupError

_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_ROUTES = ("/rpc", "/api/trpc", "/trpc", "/mcp", "/auth/verify", "/operator")


@contextlib.contextmanager
def exposing(host: str, port: int) -> Iterator[None]:
    """Serve the metrics of this process and of the workers that it goes on to start."""
    with tempfile.TemporaryDirectory(prefix="tenantrpc-metrics-") as folder:
        os.environ[_FOLDER_VARIABLE] = folder
        from prometheus_client import CollectorRegistry, multiprocess, start_http_server

        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        try:
            server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise SetupError(
                f"Cannot serve metrics on {host}, port {port}: {error.strerror}. Pass another --metrics-port."
            ) from None
        with server:
            try:
                yield
            finally:
                server.shutdown()


def forget_worker(pid: int) -> None:
    """Drop a dead worker's gauges. Its counters stay in the sums."""
    if _FOLDER_VARIABLE in os.environ:
        from prometheus_client import multiprocess

        multiprocess.mark_process_dead(pid)  # type: ignore[no-untyped-call]


class Metrics:
    def __init__(self) -> None:
        from prometheus_client import Counter, Gauge, Histogram

        self._requests = Counter("tenantrpc_requests", "HTTP requests.", ["route", "status"], registry=None)
        self._calls = Counter("tenantrpc_calls", "Procedure calls.", ["procedure", "outcome"], registry=None)
        self._seconds = Histogram(
            "tenantrpc_request_seconds", "Time to answer.", ["route"], buckets=_SECONDS, registry=None
        )
        self.in_flight = Gauge(
            "tenantrpc_requests_in_flight", "Requests under way.", multiprocess_mode="livesum", registry=None
        )
        Gauge("tenantrpc_workers", "Serving processes.", multiprocess_mode="livesum", registry=None).set(1)

    def observe(self, path: str, status: int, state: RequestState, seconds: float) -> None:
        route = state.route or next((route for route in _ROUTES if path.startswith(route)), "other")
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)
        for procedure, outcome in state.outcomes:
            self._calls.labels(procedure, outcome).inc()
