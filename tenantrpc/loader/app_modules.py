"""Importing an app's file, and the files beside it.

Their folder becomes a package rather than an entry of `sys.path`. So a file of theirs never stands in for a
library that the server uses, and their `schemas.py` does not collide with the `schemas` of a checkout.
"""

import builtins
import functools
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

# These are top-level packages only in a checkout. An app's folders win these names in the wheel too.
_OUR_PLAIN_NAMES = ("procedures", "schemas", "server")
_packages: dict[Path, "_FolderPackage"] = {}


def import_file(path: Path) -> ModuleType:
    """As with any import, the file runs once in a process.

    So where a test has imported it already, the server gets the same classes and state as the test.
    """
    for module in list(sys.modules.values()):
        if _was_read_from(module, path):
            return module
    if path.parent not in _packages:
        # The name can show in the OpenRPC document, so it does not depend on where the folder is.
        _packages[path.parent] = _FolderPackage(f"own{len(_packages) or ''}_procedures", path.parent)
    return _packages[path.parent].load(path)


def _was_read_from(module: object, path: Path) -> bool:
    # Not getattr, which would load a lazy module.
    names = object.__getattribute__(module, "__dict__") if issubclass(type(module), ModuleType) else {}
    file = names.get("__file__")
    return isinstance(file, str) and file.endswith(path.name) and Path(file).resolve() == path.resolve()


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, own_builtins: dict[str, Any]) -> None:
        super().__init__(name, path)
        self._builtins = own_builtins

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._builtins
        super().exec_module(module)


class _FolderPackage:
    """In its modules, an `import` statement looks in the folder first, as it does in a script."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name = name
        self._path = [str(folder)]
        self._builtins = {**vars(builtins), "__import__": self._import}
        self._holds = functools.cache(self._look_for)
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = self._path
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.meta_path.insert(0, self)

    def load(self, path: Path) -> ModuleType:
        name = f"{self._name}.{path.stem.replace('.', '_')}"
        if name not in sys.modules:
            loader = _Loader(name, str(path), self._builtins)
            spec = importlib.util.spec_from_file_location(
                name, path, loader=loader, submodule_search_locations=None
            )
            assert spec is not None
            sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                loader.exec_module(sys.modules[name])
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(self._name + ".") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path, self._builtins)
        return spec

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or not self._holds(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self._name}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self._name}.{top}"]

    def _look_for(self, name: str) -> bool:
        spec = PathFinder.find_spec(name, self._path)
        if spec is None or name == "tenantrpc":
            return False
        if spec.origin and _was_read_from(sys.modules.get(name), Path(spec.origin)):
            return False
        # A folder with no __init__.py gives way to an installed package, as it does on sys.path.
        return spec.loader is not None or name in _OUR_PLAIN_NAMES or not importlib.util.find_spec(name)
