import asyncio
import json
from datetime import timedelta

import pytest

from server.store.ids import now
from tests.support.job_calls import open_gate, seen, start, status, texts, until

LATER = "2999-01-01T00:00:00Z"


async def stored_jobs(server, client):
    return await server.runtime.database["jobs"].count_documents({"organization_id": client.org})


async def test_a_job_runs_for_its_tenant_with_no_key_and_only_that_tenant_reaches_it(admin, stranger):
    tester = await admin.new_key(environment="test")
    first = await tester.call("work.start", script=[["insert", "a"], ["describe"]])
    assert first | {"id": "", "createdAt": ""} == {
        **{"id": "", "name": "work.run", "state": "waiting", "attempt": 0, "done": 0, "total": None},
        **{"result": None, "error": None, "createdAt": "", "finishedAt": None},
    }
    done = await until(tester, first["id"], state="succeeded", attempt=1)
    assert done["result"] == [admin.org, "test", None, first["id"], None]
    assert done["finishedAt"] >= done["createdAt"]
    assert (await texts(tester), await texts(admin)) == (["a"], [])

    waiting = await start(tester, at=LATER)
    for other in (admin, stranger):
        for procedure in ("work.status", "work.cancel"):
            assert await other.outcome(procedure, id=waiting) == "NOT_FOUND"
    assert (await status(tester, waiting))["state"] == "waiting"
    assert await admin.outcome("work.status", id="x" * 10_000) == "NOT_FOUND"
    assert await admin.outcome("work.run") == "METHOD_NOT_FOUND"
    assert "work.run" not in str(await admin.call("rpc.discover"))


@pytest.mark.parametrize("way", ["atomic", "block"])
async def test_a_job_exists_only_if_its_transaction_commits(server, admin, way):
    def play(*script):
        if way == "atomic":
            return admin.outcome("work.playAtomically", script=script)
        return admin.outcome("work.play", script=[["transaction", script]])

    enqueue = ["enqueue", {"script": [["insert", "by the job"], ["note", "ran"]]}]
    assert await play(["insert", "undone"], enqueue, ["raise", "no"]) == "INTERNAL"
    assert (await stored_jobs(server, admin), await texts(admin)) == (0, [])

    call = asyncio.create_task(play(["insert", "by the call"], enqueue, ["note", "open"], ["wait", "commit"]))
    await seen(server, "open")
    await server.runtime.jobs.run_until_idle(1)
    assert server.runtime.app_state.seen == ["open"]
    open_gate(server, "commit")
    assert await call == "OK"
    await seen(server, "ran")
    assert await texts(admin) == ["by the call", "by the job"]


async def test_a_job_waits_for_its_time(server, admin, clock):
    job = await start(admin, at=(now() + timedelta(hours=1)).isoformat())
    clock.shift(3599)
    await server.runtime.jobs.run_until_idle(1)
    assert (await status(admin, job))["state"] == "waiting"
    clock.shift(1)
    await until(admin, job, state="succeeded")
    await until(admin, await start(admin, at="0001-01-02T00:00:00+14:00"), state="succeeded")
    await start(admin, at="9999-12-31T23:59:59Z")


async def test_one_job_of_a_key_waits_at_a_time_on_any_server(serve_jobs, server, admin, stranger):
    other = admin.but(url=(await serve_jobs()).url)
    ids = await asyncio.gather(*(start(each, at=LATER, key="$k") for each in [admin, other] * 10))
    assert len(set(ids)) == 1
    others = [
        await start(admin, at=LATER, key="another"),
        await start(admin, at=LATER, key="$k", job="once"),
        await start(stranger, at=LATER, key="$k"),
    ]
    await admin.call("work.cancel", id=ids[0])
    assert len({ids[0], *others, await start(admin, at=LATER, key="$k")}) == 5
    for key in ("", "k" * 201):
        assert "key" in (await admin.refused("work.start", key=key)).message


async def test_a_running_job_frees_its_key_and_can_still_go_back_to_waiting(server, admin):
    first = await start(admin, ["note", "began"], ["wait", "go"], ["raise", "no"], key="k")
    await seen(server, "began")
    second = await start(admin, at=LATER, key="k")
    open_gate(server, "go")
    await until(admin, first, state="waiting", attempt=1)
    assert first != second
    assert await start(admin, key="k") in (first, second)


async def test_a_job_that_waits_to_go_on_from_a_step_does_not_stand_in_for_a_new_one(server, admin, clock):
    begun = await start(admin, ["step", 1, []], ["raise", "no"], key="begun")
    fresh = await start(admin, ["raise", "no"], key="fresh")
    for job in (begun, fresh):
        await until(admin, job, state="waiting", attempt=1)
    assert await start(admin, at=LATER, key="begun") != begun
    assert await start(admin, at=LATER, key="fresh") == fresh


async def test_jobs_that_an_open_transaction_has_written_wait_for_it_and_lose_no_attempt(
    server, admin, clock
):
    soon = (now() + timedelta(seconds=1)).isoformat()
    ids = []
    for key in "abc":
        clock.shift(0.01)  # So that their ids are in order.
        ids.append(await start(admin, ["note", "ran"], at=soon, key=key, job="once"))
    script = [["enqueue", {"key": "b", "job": "once"}], ["note", "open"], ["wait", "commit"]]
    call = asyncio.create_task(admin.call("work.playAtomically", script=script))
    await seen(server, "open")
    clock.shift(1)
    await seen(server, "ran")
    assert (await status(admin, ids[1]))["state"] == "waiting"
    open_gate(server, "commit")
    await call
    for job in ids:
        await until(admin, job, state="succeeded", attempt=1)
    assert server.runtime.app_state.seen.count("ran") == 3


async def test_unfinished_jobs_are_bounded_for_each_organization(serve_jobs):
    server = await serve_jobs(max_waiting_jobs=30)
    admin, stranger = await server.new_organization(), await server.new_organization()
    keyed = await start(admin, at=LATER, key="k")
    outcomes = await asyncio.gather(*(admin.outcome("work.start", at=LATER) for _ in range(40)))
    while await admin.outcome("work.start", at=LATER) == "OK":
        pass
    assert set(outcomes) == {"OK", "JOB_LIMIT_REACHED"}
    assert await stored_jobs(server, admin) == 30
    refusal = await admin.refused("work.start", key="new")
    assert (refusal.status, refusal.data["limit"]) == (429, 30)
    assert await start(admin, key="k") == keyed

    await admin.call("work.cancel", id=keyed)
    await start(admin, at=LATER)

    # Those of an open transaction count, and large params count as several.
    many = [["enqueue", {"at": LATER}]] * 31
    assert await stranger.outcome("work.playAtomically", script=many) == "JOB_LIMIT_REACHED"
    await start(stranger, ["return", "x" * 300_000], at=LATER)
    assert await stranger.outcome("work.start") == "JOB_LIMIT_REACHED"


async def test_params_may_be_as_large_as_a_request(admin):
    text = "é" * 170_000  # Each is sent as six bytes.
    assert (await until(admin, await start(admin, ["return", text])))["result"] == text
    too_long = await until(admin, await start(admin, ["repeat", text, 4]), state="failed", attempt=1)
    assert "result is over 1 MiB" in too_long["error"]["message"]


async def test_an_export_has_an_organizations_jobs_with_their_params_and_results(admin, stranger, operator):
    done = await until(admin, await start(admin, ["step", 1, []], ["return", {"a_b": 1}]), state="succeeded")
    waiting = await start(admin, ["insert", {"$a.b": 1}], at=LATER)
    await start(stranger, at=LATER)
    export = await operator.request("GET", f"/operator/export/{admin.org}")
    lines = map(json.loads, (await export.text()).splitlines())
    jobs = [each["data"] for each in lines if each["type"] == "job"]
    assert [(each["id"], each["state"], each["params"], each["result"]) for each in jobs] == [
        (done["id"], "succeeded", None, {"a_b": 1}),
        (waiting, "waiting", {"script": [["insert", {"$a.b": 1}]]}, None),
    ]
