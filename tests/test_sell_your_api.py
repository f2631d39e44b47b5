"""Runs every snippet of the guide, in order."""

import asyncio
import contextlib
import csv
import itertools
import os
import re
import shlex
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.releases.clocked import command_at
from tests.sdks.programs import run
from tests.support.processes import ROOT
from tests.support.waiting import eventually

GUIDE = (ROOT / "docs/tutorials/sell-your-api.md").read_text()


def as_script(snippets):
    """One shell script. Python snippets that follow each other are one program in it."""
    for language, group in itertools.groupby(snippets, key=lambda snippet: snippet[0]):
        text = "".join(source for _, source in group)
        yield {"sh": text, "python": f"python - >>printed.txt <<'END'\n{text}END\n"}[language]


@pytest.fixture
async def stripe():
    """A mock of Stripe's invoice items, which makes one for each idempotency key."""
    mock = SimpleNamespace(items={}, requests=0, loses_replies=True)

    async def create(request):
        mock.requests += 1
        assert request.headers["Authorization"] == "Bearer sk_test_mock"
        mock.items.setdefault(request.headers["Idempotency-Key"], dict(await request.post()))
        if mock.loses_replies:
            return web.json_response({"error": {}}, status=500, headers={"Stripe-Should-Retry": "false"})
        return web.json_response({"id": "ii_1", "object": "invoiceitem"})

    app = web.Application()
    app.router.add_post("/v1/invoiceitems", create)
    async with TestServer(app) as server:
        mock.url = str(server.make_url("")).rstrip("/")
        yield mock


@pytest.mark.slow("packaging")
async def test_the_guide_leads_to_a_bill(launch, tmp_path, stripe):
    (_, app), (_, serving), *rest, (_, billing) = re.findall(r"^```(\w*)\n(.*?)^```", GUIDE, re.M | re.S)
    for source in (app, billing):
        (tmp_path / source.splitlines()[0].removeprefix("# ")).write_text(source)
    flags = shlex.split(serving.removeprefix("tenantrpc serve "))
    server = launch(*flags)
    site = str(tmp_path / "site")
    # pip builds with what this environment has, and installs beside it. It reads a 0 here as "no isolation".
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_TARGET": site}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = {"TENANTRPC_URL": server.url, "PATH": path, "PYTHONPATH": site}
    script = "".join(as_script(rest)) + "printf %s $TENANTRPC_OPERATOR_KEY"
    operator_key = run("sh", "-ec", script, cwd=tmp_path, env=offline | variables).splitlines()[-1]

    promised = re.findall(r"print\(.*\)  # (.*)", GUIDE)
    assert (tmp_path / "printed.txt").read_text().splitlines() == promised != []
    bill = csv.DictReader((tmp_path / "usage.csv").read_text().splitlines())
    assert [(row["name"], row["externalId"], row["units"]) for row in bill] == [
        ("Acme", "cus_1", "1711"),
        ("Globex", "cus_2", "7"),
    ]

    server.stop()
    server = launch(*flags, command=command_at(time.time() + 32 * 86400, tick=True))
    variables |= {"TENANTRPC_URL": server.url, "TENANTRPC_OPERATOR_KEY": operator_key}
    variables |= {"STRIPE_API_KEY": "sk_test_mock", "STRIPE_API_BASE": stripe.url}

    async def run_bill():
        await asyncio.to_thread(run, sys.executable, "bill.py", cwd=tmp_path, env=variables)

    async def has_lost_a_reply():
        with contextlib.suppress(AssertionError):
            await run_bill()
        return stripe.requests

    await eventually(has_lost_a_reply)
    stripe.loses_replies = False
    await run_bill()
    await run_bill()
    item = {
        "customer": "cus_1",
        "amount": "1422",
        "currency": "usd",
        "description": "711 units past the pro plan",
    }
    assert (list(stripe.items.values()), stripe.requests) == ([item], 2)
