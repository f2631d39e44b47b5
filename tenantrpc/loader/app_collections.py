"""Finding the collections that an app declares, in its file or in one that it imports."""

import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from server.records.declarations import MOST_INDEXES, Collection
from server.rpc.declare.router import Router
from server.settings import SetupError


def collections_in(module: ModuleType) -> dict[str, Collection[Any]]:
    found: dict[str, Collection[Any]] = {}
    for value in _reachable(module):
        if issubclass(type(value), Collection) and not found.setdefault(value.name, value).agrees_with(value):
            raise SetupError(
                f"The collection {value.name!r} is declared twice, with different unique fields, indexes or "
                "upgrades. Declare it once, and import it."
            )
    if (count := sum(len(each.declared_indexes) for each in found.values())) > MOST_INDEXES:
        raise SetupError(
            f"The collections need {count} indexes, and MongoDB has room for {MOST_INDEXES}. Each entry of "
            "`indexes` takes one, and each of `unique` or `global_unique` two. A collection with "
            "`upgrades` takes one more. Remove some."
        )
    return found


def _reachable(module: ModuleType) -> Iterator[Any]:
    """The values at the top level of `module`, and of each module that one of them comes from.

    A list of all the collections ever made would not do: one process can load several apps.
    """
    seen: dict[int, object] = {}
    waiting: list[object] = [module]
    while waiting:
        if id(value := waiting.pop()) not in seen:
            seen[id(value)] = value
            waiting += _leads_to(value)
            yield value


def _leads_to(value: Any) -> list[object]:
    # Not isinstance, which would wake a library's lazy proxies.
    kind = type(value)
    if kind in (list, tuple, set, frozenset):
        return list(value)
    if kind is dict:
        return list(value.values())
    if kind is Router:
        others = [job.procedure for job in value.jobs] + [route.procedure for route in value.routes]
        return [each.handler for each in (*value.procedures, *others)]
    if kind is FunctionType:
        return [_home(value.__module__), vars(value).get("__wrapped__")]
    if kind is ModuleType or issubclass(kind, type):
        home = _home(value.__name__ if kind is ModuleType else vars(value).get("__module__"))
        named = vars(value).items() if home else ()
        return [home, *(each for name, each in named if not str(name).startswith("__"))]
    return [kind]


def _home(name: object) -> ModuleType | None:
    """The module of that name, unless it is Python's or ours, which lead to every app."""
    if not isinstance(name, str):
        return None
    package = name.partition(".")[0]
    is_ours = package in ("tenantrpc", Router.__module__.partition(".")[0])
    return None if is_ours or package in sys.stdlib_module_names else sys.modules.get(name)
