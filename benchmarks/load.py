"""One run of wrk."""

import random
import subprocess
from pathlib import Path
from typing import NamedTuple

CONNECTIONS = 32


class Target(NamedTuple):
    port: int
    keys: Path
    route: str = "/rpc"


class Sample(NamedTuple):
    calls: int
    rate: float
    p50_ms: float
    p99_ms: float
    errors: int


def run_wrk(target: Target, seconds: int, *, sweep: bool = False) -> Sample:
    """Keys are picked at random, or with `sweep` in order, which warms them all soonest."""
    script = str(Path(__file__).with_name("whoami.lua"))
    options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "10s", "-s", script]
    order = "sweep" if sweep else str(random.getrandbits(30))
    command = [
        "wrk",
        *options,
        f"http://127.0.0.1:{target.port}",
        "--",
        str(target.keys),
        target.route,
        order,
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    calls, microseconds, p50, p99, errors = map(int, output.rpartition("RESULT")[2].split())
    return Sample(calls, calls / microseconds * 1e6, p50 / 1000, p99 / 1000, errors)


def warm(target: Target) -> None:
    """Run until one sweep has used every key."""
    keys, seconds = len(target.keys.read_text().splitlines()), 3
    while run_wrk(target, seconds, sweep=True).calls < keys:
        seconds *= 2
