"""The built-in procedures, one file for each feature. A new file is found by itself."""

import importlib
import pkgutil

from server.rpc.declare.router import Router, routers_in


def _routers_of(package: str) -> list[Router]:
    files = pkgutil.iter_modules(importlib.import_module(package).__path__)
    modules = (importlib.import_module(f"{package}.{file.name}") for file in files if not file.ispkg)
    return sorted(
        (router for each in modules for router in routers_in(each)), key=lambda each: each.namespace
    )


ROUTERS = _routers_of(__name__)
# Served at /operator/rpc, and nowhere else.
OPERATOR_ROUTERS = _routers_of(f"{__name__}.operator")
