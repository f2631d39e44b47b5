import shutil
import tempfile
from pathlib import Path

import click

from benchmarks.cases import CASES


@click.command()
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--rounds", default=5, show_default=True, help="How many times each target is run.")
@click.option("--seconds", default=5, show_default=True, help="The length of one run.")
def main(cases: tuple[str, ...], rounds: int, seconds: int) -> None:
    """Measure the given cases, or all of them."""
    needed = () if cases == ("search",) else ("wrk", "redis-server", "node")
    if missing := [program for program in needed if not shutil.which(program)]:
        raise click.ClickException(f"Install {' and '.join(missing)} first.")
    for name in cases or CASES:
        with tempfile.TemporaryDirectory() as folder:
            CASES[name](Path(folder), rounds, seconds)


main(prog_name="scripts/bench")
