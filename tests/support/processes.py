"""The real command line, and other programs, as separate processes."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.forking import Fork

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "tenantrpc"]


def missing(what):
    """Skip on a user's machine, and fail in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def require_program(*names):
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    return next(filter(None, (shutil.which(name, path=search) for name in names)), None) or missing(names[0])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def clean_environment(extra=None):
    return {name: value for name, value in os.environ.items() if not name.startswith("TENANTRPC_")} | (
        extra or {}
    )


def _start(arguments, *, cwd, stdin=os.devnull, stdout, stderr, env=None, command=None, prelude=""):
    """Start the command line: by `command` if there is one, and otherwise as a fork, which is far quicker."""
    arguments, env = list(map(str, arguments)), clean_environment(env)
    stdout.touch()
    stderr.touch()
    if command is None:
        return Fork(arguments, prelude, cwd=cwd, env=env, stdin=stdin, stdout=stdout, stderr=stderr)
    assert not prelude, "only a fork runs a prelude"
    with Path(stdin).open() as typed, stdout.open("w") as out, stderr.open("w") as log:
        return subprocess.Popen([*command, *arguments], cwd=cwd, env=env, stdin=typed, stdout=out, stderr=log)


def run_cli(*arguments, cwd, input="", timeout=None, check=False, **options):
    """Run the command line to its end, and return what `subprocess.run` would."""
    with tempfile.TemporaryDirectory() as folder:
        stdin, stdout, stderr = (Path(folder, name) for name in ("stdin", "stdout", "stderr"))
        stdin.write_text(input)
        process = _start(arguments, cwd=cwd, stdin=stdin, stdout=stdout, stderr=stderr, **options)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        done = subprocess.CompletedProcess(arguments, code, stdout.read_text(), stderr.read_text())
    assert not (check and code), done.stderr
    return done


def create_organization(*where, cwd):
    done = run_cli("orgs", "create", "Test organization", "--json", *where, cwd=cwd, check=True)
    return json.loads(done.stdout)


class ServerProcess:
    """`tenantrpc serve` on a free port, in the folder `cwd`."""

    def __init__(self, *arguments, cwd, **options):
        name = f"server-{time.time_ns()}"
        self._out, self._log = cwd / f"{name}.out", cwd / f"{name}.log"
        port = [] if "--port" in arguments else ["--port", "0"]
        self.process = _start(
            ["serve", *port, *arguments], cwd=cwd, stdout=self._out, stderr=self._log, **options
        )

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._log.read_text()

    def wait_until_ready(self):
        wait_for(lambda: "listening on" in self.output or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.url = re.search(r"listening on (\S+)", self.output)[1]
        return self

    def first_admin(self):
        """The organization's id and the key that a first start printed."""
        return re.search(r"org_\w+", self.output)[0], re.search(r"trk_admin_live_\w+", self.output)[0]

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(40)
        finally:
            self.process.kill()


class RedisProcess:
    """With `tls`, a Certificates, it speaks only TLS and wants a client certificate."""

    def __init__(self, folder, *options, tls=None):
        self._folder = folder
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self._options = ["--port", self.port, *options]
        if tls:
            self.url = f"rediss://127.0.0.1:{self.port}/0"
            self._options += ["--port", 0, "--tls-port", self.port, "--tls-ca-cert-file", tls.authority]
            self._options += ["--tls-cert-file", tls.server, "--tls-key-file", tls.server]
        self.start()

    def start(self):
        command = [require_program("redis-server"), "--bind", "127.0.0.1", "--save", ""]
        command += map(str, self._options)
        self.process = subprocess.Popen(command, cwd=self._folder, stdout=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port))

    def stop(self):
        self.process.kill()
        self.process.wait()
