"""Reading the handler of a job or a schedule."""

import inspect
import typing
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, PydanticUserError, TypeAdapter

from server.jobs.cron import Cron
from server.records.packing import Packer
from server.rpc.context import Context
from server.rpc.declare.app_procedure import AppProcedure
from server.rpc.job import Job
from server.rpc.job_definition import Argument, JobDefinition
from server.rpc.procedure import Handler, NoInput, Procedure
from server.rpc.system import System
from server.settings import SetupError

_MOST_ATTEMPTS = 1000
_LONGEST_TIMEOUT_SECONDS = 7 * 86_400
_ARGUMENTS: dict[type, Argument] = {Context: "ctx", System: "system", Job: "job", BaseModel: "params"}
_OF_JOBS = [("ctx",), ("ctx", "params"), ("ctx", "job"), ("ctx", "params", "job"), ("ctx", "job", "params")]
_OF_SCHEDULES = [("ctx",), ("ctx", "job"), ("system",)]


def define_job(
    name: str,
    handler: Handler,
    describe: Callable[[type[BaseModel], TypeAdapter[Any]], Procedure],
    attempts: int,
    timeout: float,
    schedule: tuple[str, str] | None,
) -> JobDefinition:
    """Check a declaration. `schedule` is a cron line and a zone, and `describe` makes the job's Procedure."""
    title = f"The {'schedule' if schedule else 'job'} {name}"
    if type(attempts) is not int or not 1 <= attempts <= _MOST_ATTEMPTS:
        raise SetupError(
            f"{title} has attempts={attempts!r}. Give a whole number from 1 to {_MOST_ATTEMPTS}."
        )
    if type(timeout) not in (int, float) or not 0 < timeout <= _LONGEST_TIMEOUT_SECONDS:
        raise SetupError(f"{title} has timeout={timeout!r}. Give seconds, up to a week.")
    usage = (
        "`async def handler(ctx: Context) -> None`, or with `system: System` in place of `ctx`."
        if schedule
        else "`async def handler(ctx: Context, params: YourModel, job: Job) -> None`; `params` and `job` may "
        "be left out."
    )
    try:
        hints = typing.get_type_hints(handler, include_extras=True)
    except NameError as error:
        raise SetupError(f"{title} has an annotation that cannot be resolved ({error}).") from None
    parameters = inspect.signature(handler).parameters.values()
    annotations = [None if each.kind is each.KEYWORD_ONLY else hints.get(each.name) for each in parameters]
    arguments: Any = tuple(map(_argument_for, annotations))
    fits = arguments in (_OF_SCHEDULES if schedule else _OF_JOBS) and "return" in hints
    if not (fits and inspect.iscoroutinefunction(handler)):
        raise SetupError(f"{title} has another form than it needs. Declare it as {usage}")
    model: Any = annotations[arguments.index("params")] if "params" in arguments else None
    try:
        cron, packer = schedule and Cron.parse(*schedule), model and Packer(model)
        procedure = AppProcedure.of(describe(model or NoInput, TypeAdapter(hints["return"])))
    except PydanticUserError:
        raise SetupError(f"{title} returns a type that pydantic cannot describe.") from None
    except ValueError as error:
        raise SetupError(f"{title}: {error}") from None
    return JobDefinition(procedure, arguments, packer, attempts, timeout, cron or None)


def _argument_for(annotation: object) -> Argument | None:
    if not inspect.isclass(annotation):
        return None
    return next((name for kind, name in _ARGUMENTS.items() if issubclass(annotation, kind)), None)
