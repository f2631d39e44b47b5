"""Runs the Node scripts of tests/clients."""

import asyncio
import os

from tests.support.processes import ROOT, missing, require_program

CLIENTS = ROOT / "tests" / "clients"


def tsc():
    """The compiler's command. In so short a run, Node's optimizer costs more than it saves."""
    compiler = CLIENTS / "node_modules/typescript/bin/tsc"
    if not compiler.is_file():
        missing("tests/clients/node_modules")
    return [require_program("node"), "--no-opt", compiler]


async def run_node(script, *arguments, client=None):
    """Returns what the script printed. `client` reaches it as the TENANTRPC_* variables."""
    node = require_program("node")
    if not (CLIENTS / "node_modules").is_dir():
        missing("tests/clients/node_modules")
    env = dict(os.environ)
    if client:
        env |= {"TENANTRPC_URL": client.url, "TENANTRPC_API_KEY": client.key, "TENANTRPC_ORG_ID": client.org}
    process = await asyncio.create_subprocess_exec(
        node,
        script,
        *arguments,
        cwd=CLIENTS,
        env=env,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        output, errors = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, (output + errors).decode()
    return output.decode()
