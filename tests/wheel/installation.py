"""Building the product, and installing it in an environment that cannot see the checkout."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from tests.support.processes import ROOT, clean_environment


def run(*command, cwd, status=0):
    """The standard output of a command that must end with `status`."""
    done = subprocess.run(command, cwd=cwd, env=clean_environment(), capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


class Installation:
    """The sdist, the wheel made from that sdist, and a virtual environment that holds the wheel."""

    def __init__(self, folder):
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
        [self.sdist], [wheel] = folder.glob("*.tar.gz"), folder.glob("*.whl")
        home = folder / "venv"
        venv.create(home, symlinks=True)
        self.python, self.command = home / "bin/python", home / "bin/tenantrpc"
        self.site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
        pip = [sys.executable, "-m", "pip", "--python", self.python]
        run(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel, cwd=folder)
        self.added = sorted(path.name for path in self.site.iterdir())
        # Lends it our dependencies. Python reads no .pth file there, so the link to the checkout stays out.
        (self.site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
