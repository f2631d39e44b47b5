"""The shipped examples of reverse proxies, run on loopback with only their ports and demands changed."""

import asyncio
import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.processes import ROOT, require_program

EXAMPLES = ROOT / "examples"


def _program(name):
    """Traefik and Envoy come as Python packages."""
    return shutil.which(name, path=Path(sys.executable).parent) or require_program(name)


def _nginx(folder):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path tmp;" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}"
        f"http {{ access_log off; {temporary} include tenantrpc.conf; }}"
    )
    return [_program("nginx"), "-p", folder, "-c", folder / "nginx.conf", "-e", "stderr"]


def _caddy(folder):
    site = folder / "Caddyfile"
    site.write_text("{\n\tadmin off\n\tauto_https off\n}\n\n" + site.read_text())
    return [_program("caddy"), "run", "--config", site]


def _traefik(folder):
    return [_program("traefik"), f"--configFile={folder / 'traefik.yaml'}"]


def _envoy(folder):
    return [_program("envoy"), "-c", "envoy.yaml", "--disable-hot-restart", "--concurrency", "1"]


COMMANDS = {"nginx": _nginx, "caddy": _caddy, "traefik": _traefik, "envoy": _envoy}


def copy_example(name, folder, ports, demands):
    """`ports` maps the example's to the test's. `demands` takes the place of its `cost=1`."""
    for file in (EXAMPLES / name).iterdir():
        text = re.sub(r"\b(8000|8080|9000)\b", lambda found: str(ports[int(found[0])]), file.read_text())
        (folder / file.name).write_text(text.replace("?cost=1", f"?{demands}"))


@contextlib.asynccontextmanager
async def running(command, folder, http, url, **variables):
    """Run a program until the block ends, which begins once `url` asks for a key."""
    homes = dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder))
    log = folder / "output.log"
    with log.open("w") as output:
        env = {"PATH": os.environ["PATH"], **homes, **variables}
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output)
    try:
        async with asyncio.timeout(120):
            while await _status(http, url) != 401:
                assert process.poll() is None, log.read_text()
                await asyncio.sleep(0.05)
        yield
    finally:
        process.kill()
        process.wait()


async def _status(http, url):
    with contextlib.suppress(OSError):
        async with http.get(url) as response:
            return response.status
