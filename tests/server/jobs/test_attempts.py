import asyncio
import logging

import pytest
from pymongo.errors import AutoReconnect

from server.fairness import slots
from server.jobs.documents import KEPT_FOR
from tests.support.api import set_suspended
from tests.support.job_calls import open_gate, seen, start, status, texts, until
from tests.support.waiting import eventually


async def test_failures_back_off_and_go_on_from_the_last_step(server, admin, clock):
    failing = ["step", 2, [["insert", "second"], ["inAttempt", 1, [["raise", "a secret"]]]]]
    job = await start(admin, ["step", 1, [["insert", "first"]]], failing, ["describe"])
    waiting = await until(admin, job, state="waiting", attempt=1)
    assert (waiting["done"], waiting["total"], waiting["error"]["reason"]) == (1, 10, "INTERNAL")
    assert "secret" not in str(waiting)
    clock.shift(1.4)
    await server.runtime.jobs.run_until_idle(1)
    assert (await status(admin, job))["attempt"] == 1
    clock.shift(0.6)
    done = await until(admin, job, state="succeeded", attempt=2, done=2, error=None)
    assert done["result"][-1] == {"after": 2}
    assert await texts(admin) == ["first", "second"]


async def test_a_job_fails_after_its_last_attempt_and_logs_each(server, admin, clock, caplog):
    caplog.set_level(logging.INFO)
    job = await start(admin, ["raise", "no"])
    for attempt, least in ((1, 1.5), (2, 3)):
        await until(admin, job, state="waiting", attempt=attempt)
        clock.shift(least - 0.1)
        await server.runtime.jobs.run_until_idle(1)
        assert (await status(admin, job))["attempt"] == attempt
        clock.shift(least)
    await until(admin, job, state="failed", attempt=3)
    await server.runtime.jobs.run_until_idle(1)
    ends = [(each.attempt, each.state, each.outcome) for each in caplog.records if each.msg == "job ended"]
    assert ends == [(1, "waiting", "INTERNAL"), (2, "waiting", "INTERNAL"), (3, "failed", "INTERNAL")]
    assert [each.msg for each in caplog.records].count("a job failed") == 3


async def test_an_error_that_repeating_cannot_mend_fails_the_job_at_once_in_its_own_words(admin):
    job = await start(admin, ["refuse", "INVALID_INPUT", "Row 7 has no number."])
    error = {"reason": "INVALID_INPUT", "message": "Row 7 has no number."}
    await until(admin, job, state="failed", attempt=1, error=error)


async def test_an_unavailable_store_costs_no_attempt(server, admin, clock):
    job = await start(admin, ["note", "ran"], ["refuse", "STORE_UNAVAILABLE", "Away."], job="once")
    for times in (1, 2):
        await seen(server, "ran", times)
        await until(admin, job, state="waiting", attempt=0)
        clock.shift(3)


async def test_jobs_wait_while_the_disk_is_nearly_full(server, admin, clock):
    job = await start(admin, ["note", "began"], ["wait", "go"], ["insert", "row"], job="once")
    await seen(server, "began")
    server.runtime.disk.is_low = True
    open_gate(server, "go")
    await until(admin, job, state="waiting", attempt=0)
    clock.shift(60)
    await server.runtime.jobs.run_until_idle(1)
    assert (server.runtime.app_state.seen, await texts(admin)) == (["began"], [])
    server.runtime.disk.is_low = False
    await until(admin, job, state="succeeded", attempt=1)


async def test_a_job_that_outlasts_its_timeout_fails_and_can_store_nothing_more(server, admin):
    late = [["catch", [["insert", "late"]]], ["catch", [["spend", 1]]], ["catch", [["enqueue", {}]]]]
    job = await start(admin, ["waitRegardless", "go"], *late, job="brief")
    assert "0.05 s" in (await until(admin, job, state="failed"))["error"]["message"]
    open_gate(server, "go")
    await seen(server, "JobLost", 3)
    assert await texts(admin) == []


@pytest.mark.parametrize("write", [["insert", "late"], ["step", 2, [["insert", "late"]]]])
async def test_a_job_that_another_server_cancels_commits_nothing_more(serve_jobs, server, admin, write):
    other = admin.but(url=(await serve_jobs(max_jobs=0)).url)
    script = [
        ["step", 1, [["insert", "kept"]]],
        ["note", "began"],
        ["waitRegardless", "go"],
        ["catch", [write]],
    ]
    job = await start(admin, *script, ["note", "tried"])
    await seen(server, "began")
    assert (await other.call("work.cancel", id=job))["state"] == "cancelled"
    open_gate(server, "go")
    await seen(server, "tried")
    await server.runtime.jobs.run_until_idle(1)
    await until(admin, job, state="cancelled", done=1)
    assert await texts(admin) == ["kept"]


async def test_cancelling_does_not_wait_for_an_open_step_and_leaves_a_finished_job_alone(server, admin):
    job = await start(admin, ["step", 1, [["insert", "undone"], ["note", "open"], ["wait", "never"]]])
    await seen(server, "open")
    await admin.call("work.cancel", id=job)
    await server.runtime.jobs.run_until_idle(1)
    assert await texts(admin) == []

    done = await until(admin, await start(admin), state="succeeded")
    assert await admin.call("work.cancel", id=done["id"]) == done


async def test_a_step_that_meets_another_write_runs_again_at_the_cost_of_no_attempt(server, admin):
    await admin.call("work.play", script=[["insert", "old"]])
    (row,) = await admin.call("work.rows")
    step = [["insert", "once"], ["note", "open"], ["wait", "go"], ["update", row["id"], "by the job"]]
    job = await start(admin, ["step", 1, step], job="once")
    await seen(server, "open")
    await admin.call("work.play", script=[["update", row["id"], "by a call"]])
    open_gate(server, "go")
    await until(admin, job, state="succeeded", attempt=1)
    assert server.runtime.app_state.seen == ["open", "open"]
    assert await texts(admin) == ["by the job", "once"]


async def test_a_jobs_concurrent_writes_do_not_undo_its_own_step(server, admin):
    step = [["step", 1, [["insert", "in the step"], ["note", "open"], ["sleep", 0.1]]]]
    job = await start(
        admin, ["together", step, [["sleep", 0.02], ["insert", "beside it"]]], ["checkpoint", 70]
    )
    await until(admin, job, state="succeeded", attempt=1, result=True)
    assert (server.runtime.app_state.seen, sorted(await texts(admin))) == (
        ["open"],
        ["beside it", "in the step"],
    )


async def test_a_call_waits_for_one_step_and_steps_wait_for_each_other_without_a_limit(
    server, admin, monkeypatch
):
    jobs = [await start(admin, ["step", 1, [["note", "step"], ["wait", "go"]]], job="once")]
    await seen(server, "step")
    monkeypatch.setattr(slots, "_WAIT_SECONDS", 0.01)
    jobs += [
        await start(admin, ["note", "began"], ["step", 1, [["note", "step"]]], job="once") for _ in range(3)
    ]
    await seen(server, "began", 3)
    assert await admin.outcome("work.playAtomically") == "OVERLOADED"
    monkeypatch.undo()
    call = asyncio.create_task(
        admin.call("work.play", script=[["note", "calling"], ["transaction", [["note", "call"]]]])
    )
    await seen(server, "calling")
    open_gate(server, "go")
    await call
    for job in jobs:
        await until(admin, job, state="succeeded")
    assert server.runtime.app_state.seen[-4:] == ["call", "step", "step", "step"]


@pytest.mark.parametrize(
    ("action", "reason"),
    [(["together", [["refuse", "NOT_FOUND", "Gone."]]], "NOT_FOUND"), (["returnBytes"], "INTERNAL")],
)
async def test_a_refusal_in_a_task_group_and_an_unfit_result_are_not_tried_again(admin, action, reason):
    assert (await until(admin, await start(admin, action), state="failed", attempt=1))["error"][
        "reason"
    ] == reason


async def test_a_claim_whose_reply_is_lost_costs_no_attempt(server, admin, monkeypatch):
    jobs = server.runtime.database["jobs"]
    claim = jobs.find_one_and_update

    async def lose_the_reply(where, *arguments, **options):
        job = await claim(where, *arguments, **options)
        if where.get("queue") == admin.org and job:
            monkeypatch.undo()
            raise AutoReconnect
        return job

    monkeypatch.setattr(jobs, "find_one_and_update", lose_the_reply)
    await until(admin, await start(admin, job="once"), state="succeeded", attempt=1)


async def test_jobs_that_have_lost_their_process_twice_run_one_at_a_time(server, admin):
    script = [["note", "began"], ["wait", "go"]]
    ids = [await start(admin, *script, at="2999-01-01T00:00:00Z") for _ in range(3)]
    lost = {"state": "running", "attempt": 2, "run": "of a dead process", "leased_until": "$$NOW"}
    await server.runtime.database["jobs"].update_many(
        {"_id": {"$in": ids}}, [{"$set": lost}, {"$unset": "due_at"}]
    )
    await seen(server, "began")
    for job in ids:
        await until(
            admin, job, error={"reason": "INTERNAL", "message": "The process that ran the job stopped."}
        )
    await until(admin, await start(admin), state="succeeded")
    assert server.runtime.app_state.seen == ["began"]
    open_gate(server, "go")
    for job in ids:
        await until(admin, job, state="succeeded", attempt=3)


async def test_spending_is_charged_to_the_organization_and_an_undone_step_is_free(operator):
    tenant = await operator.tenant_on(prepaid=True)
    await operator.grant(tenant, 100)
    steps = [["step", 1, [["spend", 3], ["spend", 4]]], ["step", 2, [["spend", 50], ["raise", "no"]]]]
    await until(tenant, await start(tenant, ["spend", 2], *steps, job="once"), state="failed")
    assert await operator.balance(tenant) == 100 - 1 - 2 - 7
    assert await operator.billed(tenant) == 1 + 2 + 7


async def test_a_suspended_organizations_jobs_wait_and_bill_nothing(server, operator, stranger):
    tenant = await operator.new_tenant()
    billed = await operator.billed(tenant)
    # It catches the refusal, and must not get past the step by that.
    second = ["catch", [["step", 2, [["insert", "second"], ["spend", 5]]]]]
    running = await start(
        tenant, ["step", 1, [["insert", "first"]]], ["note", "began"], ["wait", "go"], second
    )
    idle = await start(tenant, ["note", "began"], ["wait", "end"], job="once")
    await seen(server, "began", 2)
    await set_suspended(server.runtime.database, tenant.org, True)
    open_gate(server, "go")
    await server.runtime.jobs.run_until_idle(1)

    jobs = server.runtime.database["jobs"].find({"organization_id": tenant.org})
    assert [(job["state"], job["attempt"]) async for job in jobs] == [("waiting", 0)] * 2
    assert await operator.billed(tenant) == billed + 2
    await until(stranger, await start(stranger), state="succeeded")

    open_gate(server, "end")
    await set_suspended(server.runtime.database, tenant.org, False)
    await until(tenant, running, state="succeeded", attempt=1, done=2)
    await until(tenant, idle, state="succeeded", attempt=1)
    assert await texts(tenant) == ["first", "second"]


async def test_a_deleted_organizations_jobs_go_and_store_nothing(server, operator):
    tenant, database = await operator.new_tenant(), server.runtime.database
    await start(tenant, at="2999-01-01T00:00:00Z")
    await start(
        tenant,
        ["note", "began"],
        ["waitRegardless", "go"],
        ["catch", [["insert", "late"]]],
        ["note", "tried"],
    )
    await seen(server, "began")
    await operator.call("orgs.delete", id=tenant.org)
    open_gate(server, "go")
    await seen(server, "tried")

    async def are_gone():
        return not await database["jobs"].count_documents({"organization_id": tenant.org})

    await eventually(are_gone)
    assert not await database["own_records"].count_documents({})


async def test_a_finished_job_expires_and_keeps_its_params_only_for_a_retry(server, admin):
    jobs = server.runtime.database["jobs"]
    good, bad = await start(admin), await start(admin, ["raise", "no"], job="once")
    await until(admin, good, state="succeeded")
    await until(admin, bad, state="failed")
    assert ["params" in await jobs.find_one({"_id": each}) for each in (good, bad)] == [False, True]
    (rule,) = [each for each in (await jobs.index_information()).values() if "expireAfterSeconds" in each]
    assert (rule["key"], rule["expireAfterSeconds"]) == ([("finished_at", 1)], KEPT_FOR.total_seconds())
