"""The benchmarks' harness still fits the product. Nothing here is timed."""

import click
import pytest

from benchmarks import calls
from benchmarks.checkouts import TODAY, export
from benchmarks.load import RPC, TRPC, Request, Target, run_wrk
from benchmarks.options import Options
from benchmarks.speed import FASTAPI, open_peer
from tests.support.processes import require_program


def test_every_call_is_answered_and_a_refusal_is_not_speed(tmp_path, monkeypatch):
    require_program("wrk")
    monkeypatch.setattr(calls, "KEYS", 4)
    kinds = {call.keys for call in calls.CALLS.values()}
    with calls.open_site(tmp_path, TODAY, "embedded", kinds, Options(1, 1, organizations=(2,))) as site:
        for call in calls.CALLS.values():
            for route in (RPC, TRPC):
                site.target(call, route, 2)

        caller = site.tenants["limited", 2][0].callers[0]
        allowance = Request.of(caller, RPC, "organization.allowance").send(site.server)
        assert allowance["plan"] == "bench"
        assert [
            each["remaining"] < each["limit"] for each in allowance["windows"] if each["kind"] == "quota"
        ] == [True]

        unknown = Request.of(caller, RPC, "persona.get", {"id": "per_0"})
        sample = run_wrk(Target.of(site.server, [unknown]), 1)
        assert sample.calls == 0 < sample.errors


def test_the_fastapi_peer_answers_its_calls_and_keeps_tenants_apart(tmp_path):
    with open_peer(tmp_path, FASTAPI, (2,)) as site:
        for name in FASTAPI.calls:
            site.target(calls.CALLS[name], FASTAPI.route, 2)

        one, other = (tenant.admin for tenant in site.tenants["plain", 2])
        (persona,) = calls.CALLS["persona.get"].params(site.server, one, FASTAPI.route)
        with pytest.raises(RuntimeError, match="Not Found"):
            Request.of(other, FASTAPI.route, "persona.get", persona).send(site.server)


def test_an_unknown_commit_is_named():
    with pytest.raises(click.ClickException, match="no commit 'no-such-commit'"):
        export("no-such-commit")
