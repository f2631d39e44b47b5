"""Runs the code of a release's checkout, in processes of its own."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

from tests.releases.clocked import command_at
from tests.support.processes import ServerProcess, clean_environment

HERE = Path(__file__).parent


class Checkout:
    def __init__(self, path, scratch):
        self.path, self._scratch = path, scratch
        self._env = {"PYTHONPATH": str(path)}
        imported = self._output(sys.executable, "-c", "import tenantrpc; print(tenantrpc.__file__)")
        assert Path(imported.strip()).is_relative_to(path), f"{path} is not a checkout of tenantrpc"

    def commit(self):
        assert not self._output("git", "-C", self.path, "status", "--porcelain"), "the checkout has changes"
        return self._output("git", "-C", self.path, "rev-parse", "--short", "HEAD").strip()

    def describe(self, what):
        return json.loads(self._output(sys.executable, "-P", HERE.parent / "describe.py", what))

    def run(self, moment, *arguments):
        return self._output(*command_at(moment, tick=True), *arguments)

    @contextlib.contextmanager
    def serving(self, moment, *arguments, tick=True, patches=None):
        """`patches` names a file here that runs in the server before it starts."""
        prelude = (HERE / patches).read_text() if patches else ""
        server = ServerProcess(
            "--procedures",
            HERE / "app.py",
            *arguments,
            cwd=self._scratch,
            env=self._env,
            command=command_at(moment, tick=tick, prelude=prelude),
        )
        try:
            yield server.wait_until_ready().url
        finally:
            status = server.stop()
        assert status == 0, server.log

    def _output(self, *command):
        return subprocess.check_output(
            list(map(str, command)), cwd=self._scratch, env=clean_environment(self._env), encoding="utf-8"
        )
