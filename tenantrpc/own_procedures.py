"""Loading the file of `--procedures`. Whatever is wrong with it is told by file, line and cause."""

import contextlib
import dataclasses
import inspect
import sys
import traceback
import typing
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import BaseModel

from schemas.errors import invalid_input
from schemas.redaction import redact
from schemas.zoned_times import unusable_times
from server.json_text import dumps
from server.rpc.openrpc import build_document, render
from server.rpc.procedure import Procedure
from server.rpc.router import routers_in
from server.settings import SetupError
from tenantrpc.own_modules import import_file


class _OwnProcedure(Procedure):
    """A procedure of the operator's, with checks that our own models do not need.

    pydantic's plain `datetime` takes a time with no zone, which the rest of the API refuses.
    """

    def parse(self, params: Any) -> tuple[BaseModel, ...]:
        arguments = super().parse(params)
        if issues := [issue for argument in arguments for issue in unusable_times(argument, [])]:
            raise invalid_input(issues)
        return arguments

    def dump(self, result: Any) -> Any:
        dumped = super().dump(result)
        # What JSON cannot carry has to fail here, where it costs this call and not its whole batch.
        dumps(dumped)
        return dumped


def load_own_procedures(file: str, built_in_namespaces: Collection[str]) -> dict[str, Procedure]:
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise SetupError(f"There is no file at {path}. Give --procedures the path of a Python file.")
    declared = [procedure for router in routers_in(_import(path)) for procedure in router.procedures]
    if not declared:
        raise SetupError(
            f'{_shown(path)} declares no procedures. Write `invoices = Router("invoices")` at its top '
            "level, or import one there, and decorate a function with `@invoices.query(...)`."
        )
    loaded: dict[str, Procedure] = {}
    for procedure in declared:
        if fault := _fault(procedure, loaded, built_in_namespaces):
            raise SetupError(f"{_place_of(procedure)}: {fault}")
        fields = {field.name: getattr(procedure, field.name) for field in dataclasses.fields(procedure)}
        loaded[procedure.name] = _OwnProcedure(**fields)
    return loaded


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


def _fault(procedure: Procedure, loaded: dict[str, Procedure], taken: Collection[str]) -> str | None:
    name = procedure.name
    if (namespace := name.partition(".")[0]) in taken:
        return f"The namespace {namespace!r} is built in. Give this Router another name."
    if name in loaded:
        return f"{name} is already declared at {_place_of(loaded[name])}. Rename one of them."
    first = next(iter(inspect.signature(procedure.handler).parameters))
    annotation = typing.get_type_hints(procedure.handler)[first]
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return f"The procedure {name} must take `ctx: Context` first, and `{first}` after it."
    try:
        render(build_document([procedure]))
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
