"""Runs the command line in a fork of a Python that has imported it already.

A new Python spends seconds on imports. A fork starts at once, and still has its own folder, variables,
signals and exit code. It cannot show what happens before `main` or after it: imports, the variables that
Python itself reads, and the interpreter's shutdown. A test of those passes `command=COMMAND`.
"""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from multiprocessing.connection import wait
from pathlib import Path

import tenantrpc.cli.common.client
import tenantrpc.cli.common.database
import tenantrpc.serve.serving  # noqa: F401
from tenantrpc.cli.main import main

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([__name__])
# An exit code can be read only once, and starting a process reads those of all the others.
_lock = threading.Lock()


class Fork:
    """`tenantrpc ARGUMENTS`, with the methods of a `subprocess.Popen`. Its streams are paths of files.

    `prelude` is Python source that runs first, for example to set the clock or to inject a fault.
    """

    def __init__(self, arguments, prelude, *, cwd, env, stdin, stdout, stderr):
        assert env.get("PYTHONPATH") == os.environ.get("PYTHONPATH"), "pass command=COMMAND"
        self.args = arguments
        self._process = _forks.Process(
            target=_run, args=(arguments, prelude, cwd, env, stdin, stdout, stderr)
        )
        with _lock:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _lock:
            return self._process.exitcode

    def wait(self, timeout=None):
        if not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(arguments, prelude, cwd, env, stdin, stdout, stderr):
    # The collector would otherwise copy every page that this process shares with its parent.
    gc.freeze()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.path.insert(0, str(cwd))  # As `python -m` does.
    sys.argv = ["tenantrpc", *arguments]
    sys.stdin = Path(stdin).open()  # noqa: SIM115
    for path, stream in [(stdout, sys.stdout), (stderr, sys.stderr)]:
        with Path(path).open("a") as file:
            os.dup2(file.fileno(), stream.fileno())
    try:
        exec(prelude, {})
        main()
    finally:
        # multiprocessing skips the exit handlers, and one of them flushes the log.
        atexit._run_exitfuncs()
