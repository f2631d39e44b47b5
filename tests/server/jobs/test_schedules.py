import asyncio
from collections import Counter
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from server.jobs.cron import Cron
from server.store.ids import new_id
from tests.support.api import set_suspended
from tests.support.example_counts import examples
from tests.support.waiting import eventually

APP = """
from tenantrpc import Context, Router, System

SEEN = []
nightly = Router("nightly")

@nightly.schedule("each", "{line}", timezone="Europe/Oslo")
async def each(ctx: Context) -> None:
    SEEN.append((ctx.organization_id, ctx.environment))

@nightly.schedule("all", "{line}", timezone="Europe/Oslo")
async def in_all(system: System) -> None:
    SEEN.append("system")
"""
# In Oslo, 02:30 comes twice on 27 October 2030, and not at all on 30 March 2031.
AUTUMN, SPRING = datetime(2030, 10, 27, tzinfo=UTC), datetime(2031, 3, 30, tzinfo=UTC)


class Servers:
    def __init__(self, serve_jobs, folder, clock):
        self._serve_jobs, self._folder, self._clock = serve_jobs, folder, clock
        self.running = []

    async def start(self, line="30 2 * * *"):
        path = self._folder / f"nightly_{line.split()[0]}.py"
        path.write_text(APP.format(line=line))
        self.running.append(server := await self._serve_jobs(procedures=str(path)))
        self._seen = server.runtime.api.jobs["nightly.each"].procedure.handler.__globals__["SEEN"]
        return server

    async def stop(self):
        while self.running:
            await self.running.pop().stop()

    async def runs_at(self, moment):
        """Move the clock, and return the runs that follow."""
        self._clock.move_to(moment)
        unfinished = {"$or": [{"state": "running"}, {"due_at": {"$lte": moment}}]}

        async def is_idle():
            await asyncio.gather(*(each.runtime.jobs.run_until_idle(0) for each in self.running))
            return not await self.running[0].runtime.database["jobs"].count_documents(unfinished)

        await eventually(is_idle)
        runs, self._seen[:] = Counter(self._seen), []
        return runs


@pytest.fixture
def servers(serve_jobs, tmp_path, clock):
    clock.move_to(AUTUMN)
    return Servers(serve_jobs, tmp_path, clock)


def one_tick(*organization_ids):
    return Counter(["system", *((each, "live") for each in organization_ids)])


async def test_each_tick_runs_once_for_each_organization_on_two_servers_as_the_clocks_change(servers):
    server = await servers.start()
    await servers.start()
    tick = one_tick(*[(await server.new_organization()).org for _ in range(3)])
    for minutes, runs in (
        (29, {}),
        (30, tick),
        (31, {}),
        (70, {}),
        (90, {}),
        (120, {}),
        (25 * 60 + 30, tick),
    ):
        assert await servers.runs_at(AUTUMN + timedelta(minutes=minutes)) == runs, minutes
    await servers.runs_at(SPRING)
    for minutes, runs in ((59, {}), (60, tick), (90, {}), (24 * 60 + 30, tick)):
        assert await servers.runs_at(SPRING + timedelta(minutes=minutes)) == runs, minutes


async def test_after_downtime_one_missed_tick_is_made_up_for_every_organization(servers, clock):
    server = await servers.start()
    organizations = server.runtime.database["organizations"]
    first = await organizations.find_one({"_id": (await server.new_organization()).org})
    more = await organizations.insert_many([first | {"_id": new_id("org")} for _ in range(120)])
    assert await servers.runs_at(AUTUMN) == {}
    await servers.stop()
    clock.move_to(later := AUTUMN + timedelta(days=9, hours=12))
    await servers.start()
    assert await servers.runs_at(later) == one_tick(first["_id"], *more.inserted_ids)
    assert await servers.runs_at(later + timedelta(hours=1)) == {}


async def test_a_suspended_organization_gets_one_tick_when_it_is_back(servers):
    server = await servers.start()
    admin = await server.new_organization()
    await set_suspended(server.runtime.database, admin.org, True)
    for days in (1, 2):
        assert await servers.runs_at(AUTUMN + timedelta(days=days)) == {"system": 1}
    await set_suspended(server.runtime.database, admin.org, False)
    assert await servers.runs_at(AUTUMN + timedelta(days=2)) == {(admin.org, "live"): 1}


async def test_a_deploys_new_line_holds_and_a_clock_that_was_far_ahead_stops_nothing(servers, clock):
    await servers.start()
    await servers.runs_at(AUTUMN + timedelta(days=3650))
    await servers.stop()
    clock.move_to(AUTUMN)
    await servers.start("10 2 * * *")
    for minutes, runs in ((0, {}), (10, one_tick()), (30, {})):
        assert await servers.runs_at(AUTUMN + timedelta(minutes=minutes)) == runs, minutes


@settings(max_examples=examples(40))
@given(
    zone=st.sampled_from(["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe", "America/New_York"]),
    at=st.builds(time, st.sampled_from([0, 1, 2, 3, 23]), st.sampled_from([0, 15, 30, 59])),
    look_after=st.integers(0, 120),
)
def test_a_daily_line_ticks_once_a_day_whenever_it_is_looked_at(zone, at, look_after):
    cron, moment, ticks = Cron.parse(f"{at.minute} {at.hour} * * *", zone), AUTUMN, []
    for _ in range(366):
        ticks.append(cron.tick_after(moment))
        moment = ticks[-1] + timedelta(minutes=look_after)
    days = [each.astimezone(ZoneInfo(zone)).date() for each in ticks]
    assert {later - earlier for earlier, later in pairwise(days)} == {timedelta(days=1)}
