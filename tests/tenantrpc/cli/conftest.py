import asyncio
import contextlib
import functools
import os
import pty
import subprocess

import pytest

from tests.support.processes import COMMAND, clean_environment, run_cli


@pytest.fixture
def variables(admin):
    return {"TENANTRPC_URL": admin.url, "TENANTRPC_API_KEY": admin.key, "TENANTRPC_ORG_ID": admin.org}


@pytest.fixture
def cli(variables, tmp_path):
    """Runs the real command as the admin, and checks its exit code. Other keywords are variables."""

    async def run(*arguments, code=0, input="", **env):
        done = await asyncio.to_thread(run_cli, *arguments, cwd=tmp_path, env=variables | env, input=input)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def on_terminal(variables, tmp_path):
    """Runs the command on a pseudo-terminal. Returns its exit code and what the terminal showed."""

    def run(*arguments, typed=""):
        screen, device = pty.openpty()
        env = clean_environment(variables | {"TERM": "xterm"})
        with subprocess.Popen(
            [*COMMAND, *arguments], cwd=tmp_path, env=env, stdin=device, stdout=device, stderr=device
        ) as process:
            os.close(device)
            os.write(screen, typed.encode())
            shown = b""
            with contextlib.suppress(OSError):
                while part := os.read(screen, 4096):
                    shown += part
        os.close(screen)
        return process.returncode, shown.decode()

    return functools.partial(asyncio.to_thread, run)
