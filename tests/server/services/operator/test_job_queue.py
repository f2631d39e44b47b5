"""The operator's list of jobs, and its changes to them."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from server.settings import SetupError
from tenantrpc.cli.main import tenantrpc
from tests.support import scheduled_app
from tests.support.api import set_suspended
from tests.support.job_calls import open_gate, seen, start, texts, until
from tests.support.waiting import eventually

LATER = "2999-01-01T00:00:00.000Z"


@pytest.fixture
async def server(serve, cleared_mongo_url):
    return await serve(mongo_url=cleared_mongo_url, procedures=scheduled_app.__file__, max_waiting_jobs=3)


async def listed(operator, **filters):
    return [job["id"] for job in (await operator.call("jobs.list", **filters))["items"]]


async def audited(operator, job):
    events = (await operator.call("audit.list", targetId=job))["items"]
    assert all((each["organizationId"], each["actor"]["id"]) == (None, operator.id) for each in events)
    return [each["action"] for each in reversed(events)]


async def test_the_list_filters_and_pages_and_shows_no_params(operator, admin, stranger):
    failed = await start(admin, ["raise", "no"], job="once")
    await until(admin, failed, state="failed")
    waiting = await start(await admin.new_key(environment="test"), ["note", "private"], at=LATER)
    other = await start(stranger, at=LATER)

    assert await listed(operator) == [other, waiting, failed]
    assert await listed(operator, organizationId=admin.org) == [waiting, failed]
    assert await listed(operator, state="waiting") == [other, waiting]
    assert await listed(operator, name="work.once") == [failed]
    assert await listed(operator, name="work.once", state="waiting") == []
    first = await operator.call("jobs.list", limit=2)
    assert await listed(operator, cursor=first["nextCursor"]) == [failed]
    job = first["items"][1]
    assert (job["organizationId"], job["environment"], job["dueAt"]) == (admin.org, "test", LATER)
    assert "private" not in str(first)
    for procedure in ("jobs.retry", "jobs.cancel"):
        for wrong in ("job_unknown", "recurring/purges"):
            assert await operator.outcome(procedure, id=wrong) == "NOT_FOUND"
    assert await admin.outcome("jobs.list") == "METHOD_NOT_FOUND"


async def test_a_failed_job_goes_on_from_its_last_step_with_fresh_attempts(server, operator, admin):
    script = [["step", 1, [["insert", "once"]]], ["note", "ran"], ["wait", "go"], ["raise", "no"]]
    open_gate(server, "go")
    job = await start(admin, *script, job="once")
    await until(admin, job, state="failed")
    server.runtime.app_state.gates["go"].clear()

    again = await operator.call("jobs.retry", id=job)
    assert (again["state"], again["attempt"], again["done"], again["finishedAt"]) == ("waiting", 0, 1, None)
    await seen(server, "ran", 2)
    assert (await operator.call("jobs.retry", id=job))["state"] == "running"
    # It counts against the bound again.
    outcomes = [await admin.outcome("work.start", at=LATER) for _ in range(3)]
    assert outcomes == ["OK", "OK", "JOB_LIMIT_REACHED"]
    open_gate(server, "go")
    await until(admin, job, state="failed", attempt=1)
    assert await texts(admin) == ["once"]
    assert await audited(operator, job) == ["operator.jobRetried"]


async def test_a_cancelled_job_is_retried_beside_one_that_took_its_key(operator, admin):
    cancelled = await start(admin, at=LATER, key="k")
    assert (await operator.call("jobs.cancel", id=cancelled))["state"] == "cancelled"
    waiting = await start(admin, at=LATER, key="k")
    for job in (cancelled, waiting):
        await operator.call("jobs.retry", id=job)
        await until(admin, job, state="succeeded", attempt=1)
    for procedure in ("jobs.retry", "jobs.cancel"):
        assert (await operator.call(procedure, id=cancelled))["state"] == "succeeded"
    assert await audited(operator, cancelled) == ["operator.jobCancelled", "operator.jobRetried"]


async def test_the_run_from_before_a_cancel_and_a_retry_stores_nothing(server, operator, admin):
    job = await start(admin, ["note", "began"], ["waitRegardless", "go"], ["catch", [["insert", "row"]]])
    await seen(server, "began")
    await operator.call("jobs.cancel", id=job)
    await operator.call("jobs.retry", id=job)
    await seen(server, "began", 2)
    open_gate(server, "go")
    await seen(server, "JobLost")
    await until(admin, job, state="succeeded")
    assert await texts(admin) == ["row"]


async def test_a_retry_does_not_get_a_job_past_a_suspension(server, operator, admin):
    job = await start(admin, ["note", "ran"], at=LATER)
    await set_suspended(server.runtime.database, admin.org, True)
    for _ in range(2):
        await operator.call("jobs.retry", id=job)
        await server.runtime.jobs.run_until_idle(1)
    [held] = (await operator.call("jobs.list"))["items"]
    assert (held["state"], held["dueAt"], server.runtime.app_state.seen) == ("waiting", None, [])


async def test_a_schedule_is_started_by_its_name(server, operator, admin, stranger):
    once, each = [await operator.call("jobs.run", name=name) for name in ("rarely.once", "rarely.each")]
    assert (once["name"], each["name"]) == ("rarely.once", "rarely.each/all")
    assert {job[field] for job in (once, each) for field in ("organizationId", "environment")} == {None}

    async def all_have_succeeded():
        return len(await listed(operator, state="succeeded")) == 4

    await eventually(all_have_succeeded)
    assert [await texts(admin), await texts(stranger)] == [["scheduled"]] * 2
    assert await audited(operator, once["id"]) == ["operator.scheduleRun"]
    refusal = await operator.refused("jobs.run", name="work.run")
    assert (refusal.reason, "rarely.each, rarely.once" in refusal.message) == ("NOT_FOUND", True)


async def test_the_commands_work_on_the_database(server, admin, cleared_mongo_url):
    async def command(*arguments, procedures=None):
        variables = {"TENANTRPC_MONGO_URL": cleared_mongo_url, "TENANTRPC_PROCEDURES": procedures}
        return await asyncio.to_thread(
            CliRunner().invoke, tenantrpc, ["jobs", *arguments], env=variables, catch_exceptions=False
        )

    failed = await start(admin, ["refuse", "INVALID_INPUT", "Row \x1b[2J."], job="once")
    await until(admin, failed, state="failed")
    job = await start(admin, at=LATER)
    shown = await command("list", "--org", admin.org, "--limit", "1")
    row = [job, "work.run", admin.org, "live", "waiting", "0", "0", LATER, "-"]
    assert (shown.stdout.splitlines()[1].split(), f"--cursor {job}" in shown.stderr) == (row, True)
    assert r"INVALID_INPUT: Row \x1b[2J." in (await command("list", "--cursor", job)).stdout
    page = json.loads((await command("list", "--state", "failed", "--json")).stdout)
    assert [each["id"] for each in page["items"]] == [failed]

    assert (await command("cancel", job)).stdout == f"{job} (work.run) is cancelled.\n"
    assert json.loads((await command("retry", job, "--json")).stdout)["state"] == "waiting"
    await until(admin, job, state="succeeded")
    assert (
        "rarely.each/all" in (await command("run", "rarely.each", procedures=scheduled_app.__file__)).stdout
    )
    await eventually(lambda: texts(admin))

    for arguments, flag in [(("run", "rarely.each"), "--procedures"), (("list", "--limit", "0"), "--limit")]:
        refused = await command(*arguments)
        assert (refused.exit_code, flag in refused.stderr) == (2, True)
    with pytest.raises(SetupError, match="no such job"):
        await command("retry", "job_unknown")
