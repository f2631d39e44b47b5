"""An attempt at one of an app's jobs: its arguments, its log line and span, and what its outcome means."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Iterator
from typing import Any

from schemas.errors import ApiError
from server.fairness.slots import slots_of
from server.jobs.documents import JOBS
from server.jobs.run import JobLost, JobType, Run
from server.json_text import dumps
from server.observability.tracing import RequestTrace, find_tracer
from server.records.codec import note_input
from server.records.store import Fence, JobFence
from server.rpc.context import Context
from server.rpc.job import Job
from server.rpc.job_definition import JobDefinition
from server.rpc.request_state import Credentials, RequestState, as_api_error
from server.rpc.runtime import Runtime
from server.rpc.system import System
from server.store.database import UnreachableError
from server.store.tenant import TenantCollection
from server.store.transactions import Conflict

log = logging.getLogger(__name__)

_LARGEST_RESULT_BYTES = 1024 * 1024
_OUTAGE_SECONDS = 3
_MOST_CONFLICTS = 8


class AppJob:
    def __init__(self, runtime: Runtime, definition: JobDefinition) -> None:
        self._runtime = runtime
        self._definition = definition
        self._tracer = find_tracer()

    @property
    def job_type(self) -> JobType:
        return JobType(self._perform, self._definition.attempts, self._definition.timeout)

    async def _perform(self, run: Run) -> None:
        job = run.job
        await slots_of(job["queue"]).yield_to_others()
        with self._span(run):
            try:
                first = await self._first_argument(run)
                fields = {"organizationId": job["organization_id"], "attempt": job["attempt"]}
                log.info("job started", extra=fields | {"enqueuedBy": job.get("request_id")})
                self._end_with(run, await self._call(run, first))
            except Exception as raised:
                error = _first_cause(raised)
                if isinstance(error, JobLost):
                    run.fail(
                        ApiError("INTERNAL")
                    )  # Stored only if the job cancelled itself in an undone step.
                elif (
                    isinstance(error, UnreachableError)
                    or getattr(error, "reason", None) == "STORE_UNAVAILABLE"
                ):
                    run.hand_back("STORE_UNAVAILABLE", _OUTAGE_SECONDS)
                else:
                    run.fail(as_api_error(error, run.id, "a job failed"))
        # A finished job's params no longer count.
        self._runtime.sizes.note(job["organization_id"])

    async def _first_argument(self, run: Run) -> Context | System:
        """Return a Context or a System whose every write is fenced."""
        runtime, procedure = self._runtime, self._definition.procedure
        ctx: Context | None = None

        async def check() -> None:
            run.require_live()
            runtime.disk.require_room()
            if ctx:
                ctx.follow(await runtime.jobs.require_active(run))

        fence = Fence(
            check, JobFence(run.fence, TenantCollection(runtime.database[JOBS], run.still_held), run.id)
        )
        if self._definition.takes_system:
            return System(runtime, RequestState(Credentials(), run.id), procedure, fence)
        organization = await runtime.jobs.require_active(run)
        ctx = Context.keyless(runtime, procedure, organization, run.job["environment"], run.id, fence)
        return ctx

    async def _call(self, run: Run, first: Context | System) -> Any:
        """Run the handler. After a conflict in a step, run it again from the step before."""
        definition, conflicts = self._definition, 0
        while True:
            progress = run.job.get("done"), run.job.get("checkpoint")
            arguments: dict[str, Any] = {"ctx": first, "system": first}
            if isinstance(first, Context):
                arguments["job"] = Job(first, run)
            if definition.packer:
                arguments["params"] = await definition.packer.unpack(
                    run.job["params"], slots_of(run.job["queue"])
                )
            note_input(arguments.get("params"))
            try:
                return await definition.procedure.handler(*(arguments[each] for each in definition.arguments))
            except Exception as error:
                conflicts = (
                    conflicts + 1 if progress == (run.job.get("done"), run.job.get("checkpoint")) else 1
                )
                if not isinstance(_first_cause(error), Conflict) or conflicts > _MOST_CONFLICTS:
                    raise
            log.info("a job's transaction met another write, so the job goes on from its last step")
            await asyncio.sleep(random.uniform(0, 0.01 * 2**conflicts))

    def _end_with(self, run: Run, result: Any) -> None:
        """A result that cannot be stored fails the job for good: its work must not be repeated."""
        try:
            text = dumps(self._definition.procedure.dump(result))
            if len(text) > _LARGEST_RESULT_BYTES:
                raise ApiError(
                    "BODY_TOO_LARGE", "The job's result is over 1 MiB. Store it, and return its id."
                )
        except Exception as error:
            run.fail_for_good(as_api_error(error, run.id, "a job failed"))
        else:
            run.succeed(text.decode())

    @contextlib.contextmanager
    def _span(self, run: Run) -> Iterator[None]:
        if self._tracer is None:
            yield
            return
        state = RequestState(Credentials(), run.id, counted_for=run.job["organization_id"])
        trace = RequestTrace(self._tracer, {}, state)
        trace.begin(run, self._definition.name, is_job=True)
        try:
            with trace.inside(run):
                yield
        finally:
            trace.close(run.ending.result().outcome if run.ending.done() else "INTERNAL")


def _first_cause(error: Exception) -> Exception:
    """Look inside the group that `asyncio.TaskGroup` raises."""
    return _first_cause(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
