"""Taking turns, and printing what came of it as Markdown."""

from collections.abc import Mapping, Sequence
from statistics import median

from benchmarks.load import Sample, Target, run_wrk
from benchmarks.stage import Service


def take_turns(targets: Mapping[str, Target], rounds: int, seconds: int) -> dict[str, list[Sample]]:
    """Each round runs every target once, so that a ratio compares runs made moments apart."""
    samples: dict[str, list[Sample]] = {name: [] for name in targets}
    for _ in range(rounds):
        for name, target in targets.items():
            samples[name].append(run_wrk(target, seconds))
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
