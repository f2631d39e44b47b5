"""The built-in procedures, one file for each feature. A new file is found by itself."""

import importlib
import pkgutil

from server.rpc.router import routers_in

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]

ROUTERS = sorted(
    (router for module in _MODULES for router in routers_in(module)), key=lambda router: router.namespace
)
