"""Runs every snippet of the guide, in order."""

import csv
import itertools
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.sdks.programs import run
from tests.support.processes import ROOT

GUIDE = (ROOT / "docs/sell-your-api.md").read_text()


def as_script(snippets):
    """One shell script. Python snippets that follow each other are one program in it."""
    for language, group in itertools.groupby(snippets, key=lambda snippet: snippet[0]):
        text = "".join(source for _, source in group)
        yield {"sh": text, "python": f"python - >>printed.txt <<'END'\n{text}END\n"}[language]


@pytest.mark.slow("packaging")
def test_the_guide_leads_to_a_bill(launch, tmp_path):
    (_, app), (_, serving), *rest = re.findall(r"^```(\w*)\n(.*?)^```", GUIDE, re.M | re.S)
    (tmp_path / app.splitlines()[0].removeprefix("# ")).write_text(app)
    server = launch(*shlex.split(serving.removeprefix("tenantrpc serve ")))
    site = str(tmp_path / "site")
    # pip builds with what this environment has, and installs beside it. It reads a 0 here as "no isolation".
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_TARGET": site}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = {"TENANTRPC_URL": server.url, "PATH": path, "PYTHONPATH": site}
    run("sh", "-ec", "".join(as_script(rest)), cwd=tmp_path, env=offline | variables)

    promised = re.findall(r"print\(.*\)  # (.*)", GUIDE)
    assert (tmp_path / "printed.txt").read_text().splitlines() == promised != []
    bill = csv.DictReader((tmp_path / "usage.csv").read_text().splitlines())
    assert [(row["name"], row["externalId"], row["units"]) for row in bill] == [
        ("Acme", "customer-1", "206"),
        ("Globex", "customer-2", "7"),
    ]
