"""Taking turns, and printing what came of it as Markdown."""

import signal
import time
from collections.abc import Mapping, Sequence
from statistics import median

from benchmarks.load import Sample, Target, run_wrk
from benchmarks.stage import Service


def take_turns(
    targets: Mapping[str, Target], services: Mapping[str, Service], rounds: int, seconds: int
) -> dict[str, list[Sample]]:
    """Each round runs every target once, so that a ratio compares runs made moments apart.

    The servers that wait are paused, so that none is charged for another's background work.
    """
    samples: dict[str, list[Sample]] = {name: [] for name in targets}
    try:
        for _ in range(rounds):
            for name, target in targets.items():
                for service in services.values():
                    service.process.send_signal(
                        signal.SIGCONT if service is services[name] else signal.SIGSTOP
                    )
                time.sleep(0.5)
                samples[name].append(run_wrk(target, seconds))
    finally:
        for service in services.values():
            service.process.send_signal(signal.SIGCONT)
    return samples


def ratio(samples: Sequence[Sample], base: Sequence[Sample]) -> float:
    return median(sample.rate / other.rate for sample, other in zip(samples, base, strict=True))


def print_table(samples: Mapping[str, list[Sample]], services: Mapping[str, Service], *bases: str) -> None:
    heads = ["Case", "Calls/s", *(f"To {base}" for base in bases), "p50 ms", "p99 ms", "Errors", "Server MB"]
    print(f"\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for name, runs in samples.items():
        cells = [
            name,
            f"{median(run.rate for run in runs):,.0f}",
            *(f"{ratio(runs, samples[base]):.2f}" for base in bases),
            f"{median(run.p50_ms for run in runs):.1f}",
            f"{median(run.p99_ms for run in runs):.1f}",
            str(sum(run.errors for run in runs)),
            f"{services[name].megabytes:.0f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
