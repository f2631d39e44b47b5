"""The code under measurement: this folder's, or that of an earlier commit."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import click
from filelock import FileLock

ROOT = Path(__file__).resolve().parent.parent
_WHERE_IT_IMPORTS = """
from importlib.util import find_spec
for package in "tenantrpc", "procedures", "server", "schemas":
    print(find_spec(package).origin)
"""


class Checkout(NamedTuple):
    name: str
    root: Path
    python: Path

    @property
    def command(self) -> list[str]:
        """Its command line. With -I, neither PYTHONPATH nor the working folder can bring in other code."""
        return [str(self.python), "-I", "-m", "tenantrpc"]

    def require_own_code(self) -> None:
        found = subprocess.check_output([self.python, "-I", "-c", _WHERE_IT_IMPORTS], text=True)
        for file in found.splitlines():
            if Path(file).resolve().parent.parent != self.root:
                raise click.ClickException(f"{self.python} imports {file}, not the code in {self.root}.")


TODAY = Checkout("today", ROOT, Path(sys.executable))


def export(commit: str) -> Checkout:
    """Copy a commit into the user's cache, with an environment made from its own pins."""
    git = ["git", "-C", str(ROOT)]
    resolving = [*git, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{commit}^{{commit}}"]
    if not (full := subprocess.run(resolving, capture_output=True, text=True).stdout.strip()):
        raise click.ClickException(f"git knows no commit {commit!r} here. Check the name, or fetch it.")
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tenantrpc-bench", full).resolve()
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(root / "export.lock"):
        if not (done := root / "export.done").exists():
            archive = subprocess.check_output([*git, "archive", full])
            subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
            done.touch()
        if not (setup := root / "scripts/setup").exists() or subprocess.run([setup]).returncode:
            raise click.ClickException(f"The scripts/setup of {commit} is missing or failed, in {root}.")
    return Checkout(full[:7], root, root / ".venv/bin/python")
