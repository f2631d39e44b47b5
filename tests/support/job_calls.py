"""Calls to the app of `job_app.py`."""

from pathlib import Path

from tests.support.waiting import eventually

JOB_APP = str(Path(__file__).with_name("job_app.py"))
FINISHED = ("succeeded", "failed", "cancelled")


async def start(client, *script, **options):
    return (await client.call("work.start", script=script, **options))["id"]


async def status(client, job_id):
    return await client.call("work.status", id=job_id)


async def until(client, job_id, **fields):
    """Return a job's status once it has these fields, or else once it has finished."""

    async def has_them():
        found = await status(client, job_id)
        return found if (fields and fields.items() <= found.items()) or found["state"] in FINISHED else None

    found = await eventually(has_them)
    assert fields.items() <= found.items(), found
    return found


async def texts(client):
    return [row["text"] for row in await client.call("work.rows")]


async def seen(server, text, times=1):
    """Wait until the app, in this process, has noted `text`."""

    async def has_noted():
        return server.runtime.app_state.seen.count(text) >= times

    await eventually(has_noted)


def open_gate(server, name):
    server.runtime.app_state.gates[name].set()
