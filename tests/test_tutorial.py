"""The tutorial of docs/tutorials/helpdesk.md, followed as a reader would, and the example that it builds."""

import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.support.processes import ROOT, clean_environment, require_program, wait_for

EXAMPLE = ROOT / "examples/helpdesk"
TUTORIAL = (ROOT / "docs/tutorials/helpdesk.md").read_text()
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", TUTORIAL, re.M | re.S)
*STEPS, TESTS = [text for language, text in BLOCKS if language == "python"]
CREDENTIALS = "TENANTRPC_ORG_ID=org_… TENANTRPC_API_KEY=trk_admin_live_…"
# The test itself starts the server and sets the variables. tests/wheel/ runs pytest on the example.
NOT_RUN = ("tenantrpc serve", "export", "pip install", "python -m pytest", "python3 -m venv")


class Terminal:
    """Runs the tutorial's commands in the server's folder, and checks what their comments say."""

    def __init__(self, server, folder):
        self.printed = ""
        self._url, self._folder = server.url, folder
        organization, key = server.first_admin()
        self._variables = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "TENANTRPC_URL": server.url,
            "TENANTRPC_ORG_ID": organization,
            "TENANTRPC_API_KEY": key,
        }

    def follow(self, line):
        command, _, expected = line.partition(" # ")
        if assignment := re.fullmatch(r"(\w+)=\$\((.+)\)", command):
            self._variables[assignment[1]] = self._run(assignment[2]).stdout.strip()
        elif command.startswith("tenantrpc call tickets.watch"):
            with subprocess.Popen(f"exec {command}", stdout=subprocess.PIPE, **self._options()) as stream:
                try:
                    assert expected in stream.stdout.readline()
                finally:
                    stream.kill()
        else:
            done = self._run(command)
            self.printed = done.stdout + done.stderr
            assert expected in self.printed if expected else done.returncode == 0, (line, self.printed)

    def _run(self, command):
        if CREDENTIALS in command:
            for placeholder in ("org_", "trk_admin_live_"):
                command = command.replace(f"{placeholder}…", re.search(rf"{placeholder}\w+", self.printed)[0])
        command = command.replace("http://127.0.0.1:8080", self._url)
        command = command.replace("client-env/bin/python", "PYTHONPATH=client python")
        return subprocess.run(command, capture_output=True, **self._options())

    def _options(self):
        return {"shell": True, "text": True, "cwd": self._folder, "env": clean_environment(self._variables)}


def add_step(step, app, server):
    """Add to the app's file, and wait until the server has reloaded it."""

    def document():
        with urllib.request.urlopen(f"{server.url}/openrpc.json") as response:
            return response.read()

    before = document()
    app.write_text(f"{app.read_text()}\n\n{step}")
    wait_for(lambda: document() != before)


def test_the_steps_add_up_to_the_example():
    assert "\n\n".join(STEPS) == (EXAMPLE / "app.py").read_text().partition("\n\n")[2]
    assert (EXAMPLE / "test_app.py").read_text().startswith(TESTS)


@pytest.mark.slow("packaging")
def test_each_step_runs_and_prints_what_it_says(launch, tmp_path):
    require_program("curl")
    (app := tmp_path / "app.py").write_text(STEPS[0])
    server = launch("--procedures", "app.py", "--reload")
    terminal = Terminal(server, tmp_path)
    for language, text in BLOCKS:
        if text in STEPS[1:]:
            add_step(text, app, server)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                if not line.startswith(NOT_RUN):
                    terminal.follow(line)
    assert "Try the other tray." in terminal.printed
