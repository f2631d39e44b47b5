import asyncio

from tests.support.job_calls import open_gate, seen, start, status, until


async def test_an_organization_with_many_jobs_leaves_slots_for_the_others(serve_jobs):
    server = await serve_jobs(max_jobs=8)
    first, second, third = [await server.new_organization() for _ in range(3)]
    noted = server.runtime.app_state.seen
    for name, admin, share in (("first", first, 4), ("second", second, 2)):
        many = [["enqueue", {"script": [["note", name], ["wait", "go"]]}]] * 20
        await admin.call("work.playAtomically", script=many)
        await seen(server, name, share)
    await until(third, await start(third), state="succeeded")
    assert (noted.count("first"), noted.count("second")) == (4, 2)
    open_gate(server, "go")
    await seen(server, "first", 20)
    await seen(server, "second", 20)


async def test_with_one_slot_organizations_take_turns(serve_jobs):
    server = await serve_jobs(max_jobs=1)
    first, second = await server.new_organization(), await server.new_organization()
    await start(first, ["note", "blocking"], ["wait", "go"])
    await seen(server, "blocking")
    for name, admin in (("first", first), ("second", second)):
        await admin.call("work.playAtomically", script=[["enqueue", {"script": [["note", name]]}]] * 3)
    open_gate(server, "go")
    await seen(server, "second", 3)
    await seen(server, "first", 3)
    assert server.runtime.app_state.seen[1:] == ["first", "second"] * 3


async def test_a_process_leaves_alone_the_jobs_that_it_does_not_know_or_has_no_slots_for(serve_jobs):
    web, plain = await serve_jobs(max_jobs=0), await serve_jobs(procedures=None)
    admin = await web.new_organization()
    job = await start(admin, ["note", "ran"])
    await asyncio.gather(web.runtime.jobs.run_until_idle(0), plain.runtime.jobs.run_until_idle(4))
    assert (await status(admin, job))["state"] == "waiting"
    worker = await serve_jobs()
    await until(admin, job, state="succeeded", attempt=1)
    assert (web.runtime.app_state.seen, worker.runtime.app_state.seen) == ([], ["ran"])


async def test_two_servers_run_each_job_once(serve_jobs):
    servers = [await serve_jobs(), await serve_jobs()]
    admin = await servers[0].new_organization()
    script = [["enqueue", {"script": [["note", str(number)]]}] for number in range(60)]
    await admin.call("work.playAtomically", script=script)
    await asyncio.gather(*(each.runtime.jobs.run_until_idle(0) for each in servers))
    noted = [int(text) for each in servers for text in each.runtime.app_state.seen]
    assert sorted(noted) == list(range(60))
