"""Giving a process's job runner its work."""

import contextlib
from collections.abc import AsyncIterator, Sequence

from server.jobs.recurring import Recurring
from server.rpc.runtime import Runtime
from server.services.jobs.attempts import AppJob
from server.services.jobs.schedules import Schedule
from server.services.jobs.upgrades import UpgradeJob


@contextlib.asynccontextmanager
async def run_jobs(runtime: Runtime, built_in: Sequence[Recurring]) -> AsyncIterator[None]:
    """Run the server's own recurring jobs, and the app's jobs and schedules unless `--max-jobs` is 0."""
    definitions = runtime.api.jobs.values()
    types = {each.name: AppJob(runtime, each).job_type for each in definitions}
    schedules = [Schedule(runtime, each) for each in definitions if each.cron]
    for schedule in schedules:
        types |= schedule.job_types
    upgrades = [UpgradeJob(runtime, each) for each in runtime.api.collections.values() if each.upgrades]
    types |= {each.name: each.job_type for each in upgrades}
    clocks = [schedule.clock for schedule in schedules if runtime.settings.max_jobs]
    recurring = [*built_in, *clocks, *(each.watcher for each in upgrades)]
    async with runtime.jobs.running(types, recurring, runtime.stopping), runtime.sizes.running():
        yield
