import shutil
import tempfile
from pathlib import Path

import click

from benchmarks.activity import activity
from benchmarks.bulk import bulk
from benchmarks.calls import CALLS, calls
from benchmarks.checkouts import export
from benchmarks.console import console
from benchmarks.jobs import jobs
from benchmarks.key_list import key_list
from benchmarks.load import RPC, TRPC
from benchmarks.neighbours import neighbours
from benchmarks.options import Options
from benchmarks.records import records
from benchmarks.scale import many_keys, million, restart
from benchmarks.search import search
from benchmarks.speed import FASTAPI, speed
from benchmarks.stress import flood, waits

# Each case gets an empty folder. These can run an earlier commit too, and get all the options.
_COMPARING = {"calls": calls, "speed": speed, "many-keys": many_keys, "million": million, "restart": restart}
# These get the number of rounds and the length of a run.
_OTHERS = {
    "flood": flood,
    "waits": waits,
    "records": records,
    "bulk": bulk,
    "jobs": jobs,
    "activity": activity,
    "key-list": key_list,
    "console": console,
    "neighbours": neighbours,
    "search": search,
}
_CASES = (*_COMPARING, *_OTHERS)
_COUNT = click.IntRange(min=1)


@click.command(context_settings={"show_default": True})
@click.argument("cases", nargs=-1, type=click.Choice(_CASES))
@click.option("--rounds", default=5, type=_COUNT, help="How many times each target is run.")
@click.option("--seconds", default=5, type=_COUNT, help="The length of one run.")
@click.option("--against", metavar="COMMIT", help=f"Run this commit too. For {', '.join(_COMPARING)}.")
@click.option(
    "--organizations",
    multiple=True,
    default=(1, 50),
    type=_COUNT,
    help="How many the keys are spread over. For calls, speed and restart; repeatable.",
)
@click.option(
    "--call",
    multiple=True,
    type=click.Choice(list(CALLS)),
    help="Only this. For calls and speed; repeatable.",
)
@click.option(
    "--route",
    multiple=True,
    type=click.Choice([RPC, TRPC]),
    help="Use this. For calls and speed; repeatable.",
)
@click.option(
    "--connections",
    multiple=True,
    type=_COUNT,
    help="How many callers at once. For calls (32) and speed (32 and 1); repeatable.",
)
def main(
    cases: tuple[str, ...],
    rounds: int,
    seconds: int,
    against: str | None,
    organizations: tuple[int, ...],
    call: tuple[str, ...],
    route: tuple[str, ...],
    connections: tuple[int, ...],
) -> None:
    """Measure the given cases, or all of them."""
    cases = cases or (tuple(_COMPARING) if against else _CASES)
    if against and (alone := [name for name in cases if name in _OTHERS]):
        raise click.UsageError(f"{alone[0]} cannot run an earlier commit. Leave out --against.")
    if "speed" in cases and not set(call) <= set(FASTAPI.calls):
        raise click.UsageError(
            f"The peers have only {', '.join(FASTAPI.calls)}. Name the case `calls` alone."
        )
    needed = () if cases == ("search",) else ("wrk", "redis-server", "node")
    if missing := [program for program in needed if not shutil.which(program)]:
        raise click.ClickException(f"Install {' and '.join(missing)} first.")
    earlier = None if against is None else export(against)
    options = Options(rounds, seconds, earlier, tuple(dict.fromkeys(organizations)), call, route, connections)
    for checkout in options.checkouts:
        checkout.require_own_code()
    for name in cases:
        with tempfile.TemporaryDirectory() as folder:
            if name in _COMPARING:
                _COMPARING[name](Path(folder), options)
            else:
                _OTHERS[name](Path(folder), rounds, seconds)


main(prog_name="scripts/bench")
