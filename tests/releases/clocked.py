"""The command line, as a process whose wall clock is set."""

import sys


def command_at(moment, *, tick=False, prelude=""):
    """`moment` is in Unix seconds. `prelude` is Python that runs before the command."""
    lines = [
        "import runpy, time_machine",
        f"time_machine.travel({moment}, tick={tick}).start()",
        prelude,
        "runpy.run_module('tenantrpc', run_name='__main__')",
    ]
    return [sys.executable, "-c", "\n".join(lines)]
