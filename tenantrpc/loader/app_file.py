"""Loading the file of `--procedures`. Each fault in it is reported with its file, line and cause."""

import contextlib
import inspect
import json
import sys
import traceback
import typing
from collections.abc import Container
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pydantic import BaseModel

from schemas.errors import kind_of
from schemas.redaction import redact
from server.records.declarations import Collection
from server.rpc.api import Api
from server.rpc.app import App
from server.rpc.declare.app_procedure import AppProcedure
from server.rpc.declare.router import routers_in
from server.rpc.declare.routes import requests_taken_by
from server.rpc.describe.openrpc import build_document
from server.rpc.job_definition import JobDefinition
from server.rpc.middleware import wrap
from server.rpc.procedure import Procedure
from server.rpc.route import Route
from server.settings import SetupError
from tenantrpc.loader.app_collections import collections_in
from tenantrpc.loader.app_modules import import_file

_DECLARE_IT = "Correct it, or add it to the App's scopes."


class AppFile(NamedTuple):
    app: App
    """The file's, or the default one."""
    procedures: list[Procedure]
    operator_procedures: list[Procedure]
    routes: list[Route]
    jobs: dict[str, JobDefinition]
    collections: dict[str, Collection[Any]]


def read_file(file: str) -> AppFile:
    """Run the file, and return what it declares."""
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise SetupError(f"There is no file at {path}. Give --procedures the path of a Python file.")
    module = _import(path)
    apps = list({id(value): value for value in vars(module).values() if isinstance(value, App)}.values())
    if len(apps) > 1:
        raise SetupError(f"{_shown(path)} has {len(apps)} Apps at its top level. Keep one.")
    routers = routers_in(module)
    declared = [each for router in routers if not router.for_operator for each in router.procedures]
    operators = [each for router in routers if router.for_operator for each in router.procedures]
    routes = [route for router in routers for route in router.routes]
    jobs = [job for router in routers for job in router.jobs]
    if not (declared or operators or routes or jobs or apps):
        raise SetupError(
            f'{_shown(path)} declares no procedures. Write `invoices = Router("invoices")` at its top '
            "level, or import one there, and decorate a function with `@invoices.query(...)`."
        )
    return AppFile(
        apps[0] if apps else App(), declared, operators, routes, _by_name(jobs), collections_in(module)
    )


def _by_name(jobs: list[JobDefinition]) -> dict[str, JobDefinition]:
    named: dict[str, JobDefinition] = {}
    for job in jobs:
        if (first := named.setdefault(job.name, job)) is not job:
            raise SetupError(
                f"{_place_of(job.procedure)}: The job {job.name} is already declared at "
                f"{_place_of(first.procedure)}. Rename one of them."
            )
    return named


def load_app_file(
    declared: list[Procedure], app: App, built_in_namespaces: Container[str]
) -> dict[str, Procedure]:
    """Check the app's procedures against each other, and put each inside the app's middleware."""
    loaded: dict[str, Procedure] = {}
    for procedure in declared:
        if fault := _fault(procedure, loaded, built_in_namespaces) or _clash(procedure, loaded):
            raise SetupError(f"{_place_of(procedure)}: {fault}")
        loaded[procedure.name] = AppProcedure.of(procedure, call=wrap(procedure, app.middleware))
    return loaded


def load_operator_procedures(
    declared: list[Procedure], built_in_namespaces: Container[str]
) -> dict[str, Procedure]:
    """Check the app's procedures for the operator. The app's middleware is for tenants, and is left out."""
    for procedure in declared:
        if (namespace := procedure.name.partition(".")[0]) in built_in_namespaces:
            raise SetupError(
                f"{_place_of(procedure)}: The operator's namespace {namespace!r} is built in. "
                "Give this Router another name."
            )
    return load_app_file(declared, App(), ())


def load_routes(declared: list[Route], app: App) -> list[Route]:
    """Check the app's routes against each other, and put each inside the app's middleware."""
    loaded: dict[object, Route] = {}
    for route in declared:
        if other := loaded.get(requests := requests_taken_by(route)):
            raise SetupError(
                f"{_place_of(route.procedure)}: The route {route} clashes with {other}, at "
                f"{_place_of(other.procedure)}. Change the method or the path of one."
            )
        loaded[requests] = route._replace(middleware=(*app.middleware, *route.middleware))
    return list(loaded.values())


def check_scopes(api: Api) -> None:
    """Refuse a scope that the app uses and has not declared, if it declares its scopes."""
    for procedure in api.admitted:
        if procedure.scope and (fault := api.misspelt(procedure.scope)):
            raise SetupError(f"{_place_of(procedure)}: {fault} ({procedure.name} needs it.) {_DECLARE_IT}")
    for event in api.app.events:
        if event.scope and (fault := api.misspelt(event.scope)):
            raise SetupError(f"{fault} (The event {event.name} needs it.) {_DECLARE_IT}")
    for field in ("default_scopes", "member_scopes"):
        for scope in getattr(api.app, field) or ():
            if fault := api.misspelt(scope):
                raise SetupError(f"{fault} (It is in the App's {field}.) {_DECLARE_IT}")


def check_events(app: App) -> None:
    for event in app.events:
        try:
            json.dumps(build_document([], App(events=[event])))
        except Exception as error:
            raise SetupError(
                f"JSON Schema cannot describe the data of the event {event.name}: {_gist(error)}"
            ) from None


def _clash(procedure: Procedure, loaded: dict[str, Procedure]) -> str | None:
    """What a client could not tell apart: a procedure and a namespace, or two reasons, of one name."""
    reasons = {reason: kind_of(reason) for reason in procedure.errors}
    for other in loaded.values():
        shorter, longer = sorted((procedure.name, other.name), key=len)
        if longer.startswith(f"{shorter}."):
            return f"{shorter} is both a procedure and a namespace of {longer}. Rename one of them."
        for reason in other.errors:
            if reasons.get(reason, kind_of(reason)) != kind_of(reason):
                return f"{other.name} has another reason named {reason}. Share one Reason, or rename one."
    return None


def _import(path: Path) -> ModuleType:
    try:
        # `tenantrpc openrpc` prints its document on standard output.
        with contextlib.redirect_stdout(sys.stderr):
            return import_file(path)
    except SyntaxError as error:
        place = _place(error.filename or path, error.lineno)
        raise SetupError(f"{place}: {type(error).__name__}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        places = [
            _place(frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_builtins.get("__import__") is not __import__  # Only their modules have another.
        ]
        kind = "" if isinstance(error, SetupError) else f"{type(error).__name__}: "
        raise SetupError(f"{places[-1] if places else _shown(path)}: {kind}{_gist(error)}") from None


def _fault(procedure: Procedure, loaded: dict[str, Procedure], taken: Container[str]) -> str | None:
    name = procedure.name
    if (namespace := name.partition(".")[0]) in taken:
        return (
            f"The namespace {namespace!r} is built in. Give this Router another name, "
            "or leave that one out of the App's builtins."
        )
    if name in loaded:
        return f"{name} is already declared at {_place_of(loaded[name])}. Rename one of them."
    first = next(iter(inspect.signature(procedure.handler).parameters))
    annotation = typing.get_type_hints(procedure.handler)[first]
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return f"The procedure {name} must take `ctx: Context` first, and `{first}` after it."
    try:
        json.dumps(build_document([procedure]))
    except Exception as error:
        return f"JSON Schema cannot describe the input or result of {name}: {_gist(error)}"
    return None


def _gist(error: BaseException) -> str:
    return redact(str(error).strip().partition("\n\n")[0])


def _place_of(procedure: Procedure) -> str:
    code = inspect.unwrap(procedure.handler).__code__
    return _place(code.co_filename, code.co_firstlineno)


def _place(file: str | Path, line: int | None) -> str:
    return f"{_shown(Path(file))}, line {line}" if line else str(_shown(Path(file)))


def _shown(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
