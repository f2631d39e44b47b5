"""Taking turns, and printing what came of it as Markdown."""

import contextlib
import math
import signal
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from statistics import median

from benchmarks.load import Sample, Target, run_wrk
from benchmarks.stage import Service

_HEADS = ("Calls/s", "CPU µs", "p50 ms", "p99 ms", "Errors")


@contextlib.contextmanager
def paused(servers: Collection[Service]) -> Iterator[None]:
    """Pause the servers that wait, so that none is charged for another's background work."""
    try:
        for server in servers:
            server.process.send_signal(signal.SIGSTOP)
        yield
    finally:
        for server in servers:
            server.process.send_signal(signal.SIGCONT)


def take_turns(targets: Mapping[str, Target], rounds: int, seconds: int) -> dict[str, list[Sample]]:
    """Each round runs every target once, so that a ratio compares runs made moments apart."""
    samples: dict[str, list[Sample]] = {name: [] for name in targets}
    servers = {target.server for target in targets.values()}
    for _ in range(rounds):
        for name, target in targets.items():
            with paused(servers - {target.server}):
                time.sleep(0.5)
                samples[name].append(run_wrk(target, seconds))
    return samples


def _divide(amount: float, by: float) -> float:
    return amount / by if by else math.inf


def _cpu_microseconds(run: Sample) -> float:
    return _divide(run.cpu_seconds * 1e6, run.calls)


def ratio(runs: Sequence[Sample], base: Sequence[Sample]) -> str:
    return f"{median(_divide(run.rate, other.rate) for run, other in zip(runs, base, strict=True)):.2f}"


def _cells(runs: Sequence[Sample]) -> list[str]:
    return [
        f"{median(run.rate for run in runs):,.0f}",
        f"{median(map(_cpu_microseconds, runs)):,.0f}",
        f"{median(run.p50_ms for run in runs):.2f}",
        f"{median(run.p99_ms for run in runs):.1f}",
        str(sum(run.errors for run in runs)),
    ]


def comparison_heads(earlier: str | None) -> list[str]:
    more = [f"{earlier}: calls/s", "Its CPU µs", "Its errors", "Times its rate", "Times less CPU"]
    return [*_HEADS, *(more if earlier else ())]


def comparison(runs: Sequence[Sample], earlier: Sequence[Sample] | None = None) -> list[str]:
    if earlier is None:
        return _cells(runs)
    rate, cpu, _, _, errors = _cells(earlier)
    saved = median(map(_divide, map(_cpu_microseconds, earlier), map(_cpu_microseconds, runs)))
    return [*_cells(runs), rate, cpu, errors, ratio(runs, earlier), f"{saved:.2f}"]


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_heads(*heads: str) -> None:
    print(f"\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}", flush=True)


def print_table(samples: Mapping[str, list[Sample]], targets: Mapping[str, Target], *bases: str) -> None:
    print_heads("Case", *(f"To {base}" for base in bases), *_HEADS, "Server MB")
    for name, runs in samples.items():
        ratios = (ratio(runs, samples[base]) for base in bases)
        print_row(name, *ratios, *_cells(runs), f"{targets[name].server.megabytes:.0f}")
