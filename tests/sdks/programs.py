"""Running the programs that use an SDK, and the tools that build one."""

import asyncio
import subprocess
from pathlib import Path

from tests.support.processes import clean_environment, run_cli

HERE = Path(__file__).parent
ODD_PROCEDURES = str(HERE / "odd_procedures.py")
PRODUCT = str(HERE / "product_app.py")
SHOP = str(HERE.parent / "support" / "shop.py")


def run(*command, cwd, env=None):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=clean_environment(env), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


async def run_as(client, *command, cwd, env=None):
    """The server is in this process, so it must keep running meanwhile."""
    settings = {"TENANTRPC_URL": client.url, "TENANTRPC_API_KEY": client.key, "TENANTRPC_ORG_ID": client.org}
    return await asyncio.to_thread(run, *command, cwd=cwd, env=settings | (env or {}))


def generate_odd(language, out):
    return generate(language, out, "--procedures", ODD_PROCEDURES)


def generate(language, out, *flags):
    """Returns the command that installs the package, as it is printed."""
    done = run_cli("sdk", language, *flags, "--out", out, cwd=out.parent)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1].strip()
