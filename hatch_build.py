"""Nests `procedures`, `schemas` and `server` under `tenantrpc` in the wheel, and rewrites their imports.

Many projects have modules of those names, so the wheel must not take them. An editable install runs the
source as it is.
"""

import ast
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "tenantrpc"
NESTED = ("procedures", "schemas", "server")

# Copied into generated clients, where no import means our packages.
_TEMPLATES = Path(PACKAGE, "sdk", "runtime")
_IMPORTERS = ("__import__", "import_module", "files")
_FROM = re.compile(rb"from[ \t]+(?=\w)")


class NestingError(Exception):
    """The source names a module in a way that would not find it in the wheel."""


# No type arguments: a build must not depend on how many its version of hatchling takes.
class NestingHook(BuildHookInterface):  # type: ignore[type-arg]
    """Gives the wheel rewritten copies, from a temporary folder, in place of the source files."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return
        root = Path(self.root)
        files = list(self._source_files())
        modules = {_module_name(file) for file in files if file.suffix == ".py"}
        # Also removes itself at exit, should the build fail.
        self._copies = tempfile.TemporaryDirectory()
        for file in files:
            target = file if file.parts[0] == PACKAGE else PACKAGE / file
            copy = self._copies.name / target
            copy.parent.mkdir(parents=True, exist_ok=True)
            if file.suffix == ".py" and not file.is_relative_to(_TEMPLATES):
                copy.write_bytes(prefix_imports((root / file).read_bytes(), file.as_posix(), modules))
            else:
                shutil.copy(root / file, copy)
            build_data["force_include"][str(copy)] = target.as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if version != "editable":
            self._copies.cleanup()

    def _source_files(self) -> Iterator[Path]:
        """The files of the four packages, relative to the root, less those that git ignores."""
        folders = {str(Path(self.root, name)): name for name in (PACKAGE, *NESTED)}
        for file in self.build_config.builder.recurse_explicit_files(folders):
            yield Path(file.distribution_path)


def prefix_imports(source: bytes, filename: str, modules: Collection[str]) -> bytes:
    """Turns `from server.x import y` into `from tenantrpc.server.x import y`, or raises NestingError.

    Every line keeps its number, so a traceback from the wheel reads true against the source. `modules`
    holds the dotted names of our modules, which tell a module's name in a string from other text.
    """
    lines = source.splitlines(keepends=True)
    nodes = [node for node in ast.walk(ast.parse(source, filename)) if isinstance(node, ast.stmt | ast.expr)]
    # Right to left, so that an insertion moves no column that is still to be used.
    for node in sorted(nodes, key=lambda node: (node.lineno, -node.col_offset)):
        if problem := _cannot_rewrite(node, modules):
            raise NestingError(f"{filename}, line {node.lineno}: {problem}")
        if isinstance(node, ast.ImportFrom) and not node.level and _is_nested(node.module):
            line = lines[node.lineno - 1]
            if not (keyword := _FROM.match(line, node.col_offset)):
                raise NestingError(f"{filename}, line {node.lineno}: Keep `from {node.module}` on one line.")
            lines[node.lineno - 1] = line[: keyword.end()] + f"{PACKAGE}.".encode() + line[keyword.end() :]
    return b"".join(lines)


def _cannot_rewrite(node: ast.AST, modules: Collection[str]) -> str | None:
    """What to write instead, if `node` names a nested module other than by `from ... import`."""
    in_a_string = "The wheel has no module {!r}. Derive the name from `__package__` or `__name__`."
    match node:
        case ast.Import(names=aliases):
            for alias in aliases:
                if _is_nested(alias.name):
                    return f"`import {alias.name}` cannot be rewritten for the wheel. Use `from ... import`."
        case ast.Constant(value=str(text)) if "." in text and _is_nested(text) and text in modules:
            return in_a_string.format(text)
        case ast.JoinedStr(values=[ast.Constant(value=str(text)), *_]) if text.endswith("."):
            if _is_nested(text) and text[:-1] in modules:
                return in_a_string.format(text[:-1])
        # With no dot, "server" is a module only where something imports it.
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=[ast.Constant(value=text), *_]):
            if name in _IMPORTERS and text in NESTED:
                return in_a_string.format(text)
    return None


def _is_nested(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in NESTED


def _module_name(file: Path) -> str:
    return ".".join(file.with_suffix("").parts).removesuffix(".__init__")
