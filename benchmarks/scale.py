"""Many keys: the rate and the memory with them, and how soon a restarted server is back at its rate."""

import contextlib
import itertools
import time
from pathlib import Path
from statistics import median

from benchmarks import stage
from benchmarks.calls import KEYS
from benchmarks.load import Target, run_wrk, warm
from benchmarks.options import Options
from benchmarks.population import callers_of, populating, spread
from benchmarks.report import paused, print_heads, print_row, print_table, take_turns


def _compare(
    folder: Path, options: Options, sizes: dict[str, tuple[list[int], int]], launches: list[str]
) -> None:
    """A size is the keys in use in each organization, and the keys stored in each. The first is the base."""
    for checkout in options.checkouts:
        print(f"\nThe code of {checkout.name}:")
        homes, callers = {name: folder / f"{checkout.name}-{n}" for n, name in enumerate(sizes)}, {}
        for name, (in_use, stored) in sizes.items():
            with populating(checkout, homes[name]) as population:
                callers[name] = callers_of(population.add(in_use, keys=stored))
        targets: dict[str, Target] = {}
        rows = []
        with contextlib.ExitStack() as stack:
            for name, launch in itertools.product(sizes, launches):
                with paused([target.server for other, target in targets.items() if other != name]):
                    stopped = f"{targets[name].server.stop():.1f}" if name in targets else ""
                    launched = time.monotonic()
                    server = stack.enter_context(stage.product(homes[name], checkout=checkout))
                    ready = f"{time.monotonic() - launched:.1f}"
                    targets[name] = Target.whoami(server, callers[name])
                    warm(targets[name])
                    rows.append((name, launch, stopped, ready, f"{server.megabytes:.0f}"))
            print_table(take_turns(targets, options.rounds, options.seconds), targets, next(iter(sizes)))
        print_heads("Case", "Launch", "Seconds to stop before it", "Seconds to ready", "MB once warm")
        for row in rows:
            print_row(*row)


def many_keys(folder: Path, options: Options) -> None:
    """Every stored key is in use, with up to 2,500 in an organization."""
    sizes = {f"{count:,} keys": (spread(count, 1 + count // 2501), 0) for count in (KEYS, 10_000, 100_000)}
    _compare(folder, options, sizes, ["First"])


def million(folder: Path, options: Options) -> None:
    """A million keys in 10,000 organizations, with a tenth of each one's in use.

    The rate is that of a second launch, which has also read the counters and counts that the first one left.
    """
    sizes = {f"{KEYS} keys": ([KEYS], 0), "A million keys": ([10] * 10_000, 100)}
    _compare(folder, options, sizes, ["First", "Second"])


def restart(folder: Path, options: Options) -> None:
    """Each round launches the server under 10,000 calling keys, and waits for 80% of its warm rate."""
    print_heads("Code", "Organizations", "Warm calls/s", "Seconds to 80% of that", "The slowest", "Errors")
    for count in options.organizations:
        for checkout in options.checkouts:
            home = folder / f"{checkout.name}-{count}"
            with populating(checkout, home) as population:
                callers = callers_of(population.add(spread(10_000, count)))
            with stage.product(home, checkout=checkout) as server:
                warm(target := Target.whoami(server, callers))
                warm_rate = median(run_wrk(target, options.seconds).rate for _ in range(options.rounds))
            recoveries, errors = [], 0
            for _ in range(options.rounds):
                launched = time.monotonic()
                with stage.product(home, checkout=checkout) as server:
                    rate = 0.0
                    while rate < 0.8 * warm_rate and time.monotonic() - launched < 120:
                        sample = run_wrk(target._replace(server=server), 2)
                        rate, errors = sample.rate, errors + sample.errors
                    recoveries.append(time.monotonic() - launched)
            seconds = (f"{each:.1f}" for each in (median(recoveries), max(recoveries)))
            print_row(checkout.name, str(count), f"{warm_rate:,.0f}", *seconds, str(errors))
