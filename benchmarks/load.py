"""Requests, and one run of wrk that sends them."""

import json
import random
import subprocess
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.stage import Service

CONNECTIONS = 32
RPC, TRPC = "/rpc", "/api/trpc"
PLAIN = "/plain"
"""The FastAPI peer's route: a GET with a query, or a POST with the params as its body."""


class Request(NamedTuple):
    key: str
    organization: str
    path: str
    body: str

    @classmethod
    def of(cls, caller: str, route: str, method: str, params: Any = None, writes: bool = False) -> "Request":
        """`caller` is a key and its organization, with a space between."""
        key, organization = caller.split()
        if route == RPC:
            call = {"jsonrpc": "2.0", "id": 1, "method": method} | ({"params": params} if params else {})
            return cls(key, organization, route, _compact(call))
        if route == PLAIN:
            query = "?" + urllib.parse.urlencode(params) if params and not writes else ""
            return cls(key, organization, f"{route}/{method}{query}", _compact(params) if writes else "")
        if writes:
            return cls(key, organization, f"{route}/{method}", _compact({"json": params}))
        query = "?input=" + urllib.parse.quote(_compact({"json": params})) if params else ""
        return cls(key, organization, f"{route}/{method}{query}", "")

    def send(self, server: Service) -> Any:
        """Return the call's result, or raise RuntimeError."""
        headers = {
            "X-API-Key": self.key,
            "X-Organization-ID": self.organization,
            "Content-Type": "application/json",
        }
        url = f"http://127.0.0.1:{server.port}{self.path}"
        try:
            response = urllib.request.urlopen(
                urllib.request.Request(url, self.body.encode() or None, headers), timeout=60
            )
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            reply = json.load(response)
        if "result" not in reply:
            raise RuntimeError(f"{self.path} {self.body} failed: {reply}")
        return reply["result"]["data"]["json"] if self.path.startswith(TRPC) else reply["result"]


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


class Target(NamedTuple):
    """A server, and the file of requests that wrk sends it."""

    server: Service
    requests: Path
    connections: int = CONNECTIONS

    @classmethod
    def of(cls, server: Service, requests: Iterable[Request]) -> "Target":
        with tempfile.NamedTemporaryFile("w", suffix=".requests", dir=server.folder, delete=False) as file:
            file.writelines("\t".join(request) + "\n" for request in requests)
        return cls(server, Path(file.name))

    @classmethod
    def whoami(cls, server: Service, callers: Iterable[str]) -> "Target":
        return cls.of(server, (Request.of(caller, RPC, "auth.whoami") for caller in callers))


class Sample(NamedTuple):
    calls: int
    """Those that had a result. The rate and the CPU time are for these alone."""
    errors: int
    seconds: float
    cpu_seconds: float
    p50_ms: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.calls / self.seconds


def run_wrk(target: Target, seconds: int, *, sweep_from: int | None = None) -> Sample:
    """Requests are picked at random, or sent in order from a position, which warms all their keys soonest."""
    server, script = target.server, str(Path(__file__).with_name("calls.lua"))
    options = ["-t1", f"-c{target.connections}", f"-d{seconds}s", "--timeout", "10s", "-s", script]
    order = ["random", str(random.getrandbits(30))] if sweep_from is None else ["sweep", str(sweep_from)]
    command = ["wrk", *options, f"http://127.0.0.1:{server.port}", "--", str(target.requests), *order]
    cpu_before = server.cpu_seconds
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    cpu = server.cpu_seconds - cpu_before
    replies, failed, lost, microseconds, p50, p99 = map(int, output.rpartition("RESULT")[2].split())
    return Sample(replies - failed, failed + lost, microseconds / 1e6, cpu, p50 / 1000, p99 / 1000)


def warm(target: Target) -> None:
    """Send every request at least once."""
    count, done, seconds = len(target.requests.read_text().splitlines()), 0, 1
    while done < count:
        sample = run_wrk(target, seconds, sweep_from=done)
        if sample.errors >= sample.calls:
            raise RuntimeError(f"{sample.errors} calls failed while warming up, and {sample.calls} did not.")
        done, seconds = done + sample.calls, min(2 * seconds, 8)
