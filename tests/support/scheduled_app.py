"""The app of `job_app.py`, with schedules whose next tick is far off."""

from tenantrpc import Context, Router, System
from tests.support.job_app import ROWS, app, work  # noqa: F401

rarely = Router("rarely")


@rarely.schedule("each", "0 0 29 2 *")
async def for_each(ctx: Context) -> None:
    await ctx.collection(ROWS).insert({"text": "scheduled"})


@rarely.schedule("once", "0 0 29 2 *")
async def in_all(system: System) -> str:
    return "ran"
