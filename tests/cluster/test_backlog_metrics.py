from prometheus_client.parser import text_string_to_metric_families

from server.store.database import connect
from tests.support.api import new_operator
from tests.support.job_calls import JOB_APP, start, until
from tests.support.processes import free_port
from tests.support.waiting import eventually


async def test_two_workers_count_the_waiting_work_once(launch, cleared_mongo_url, http):
    port, closed = free_port(), free_port()
    server = launch(
        *("--mongo-url", cleared_mongo_url, "--procedures", JOB_APP, "--workers", 2, "--max-jobs", 1),
        *("--metrics-port", port, "--webhook-allow-networks", "127.0.0.1/32"),
    )
    async with connect(cleared_mongo_url) as database:
        operator = await new_operator(database, http, server.url)
    admin = await operator.new_tenant()
    failed = await start(admin, ["raise", "no"], job="once")
    await until(admin, failed, state="failed")
    await start(admin, at="2999-01-01T00:00:00Z", job="brief")
    # Each worker runs one of these, and the third stays due.
    stuck = [await start(admin, ["wait", "never"]) for _ in range(3)]
    await admin.call("webhooks.create", url=f"http://127.0.0.1:{closed}/", events=["key.created"])
    await admin.new_key()

    async def shows(expected):
        async with http.get(f"http://127.0.0.1:{port}/metrics") as response:
            text = await response.text()
        assert "org_" not in text and "recurring" not in text
        found = {
            (each.name.removeprefix("tenantrpc_"), *each.labels.values()): each.value
            for family in text_string_to_metric_families(text)
            for each in family.samples
        }
        return expected.items() <= found.items() and found

    backlog = {
        ("jobs_waiting", "work.run"): 1,
        ("jobs_waiting", "work.brief"): 1,
        ("jobs_failed", "work.once"): 1,
        ("jobs_failed", "work.run"): 0,
        ("jobs_oldest_due_seconds", "work.brief"): 0,
        ("webhook_deliveries_pending",): 1,
        ("webhook_outbox_batches",): 0,
    }
    found = await eventually(lambda: shows(backlog))
    assert 0 < found["jobs_oldest_due_seconds", "work.run"] < 120

    for job in stuck:
        await operator.call("jobs.cancel", id=job)
    drained = {("jobs_waiting", "work.run"): 0, ("jobs_oldest_due_seconds", "work.run"): 0}
    await eventually(lambda: shows(drained))
