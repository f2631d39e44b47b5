"""The built-in procedures, one file for each feature. A new file is found by itself."""

import importlib
import pkgutil

from server.rpc.declare.router import routers_in

_FEATURES = {
    module.name: routers_in(importlib.import_module(f"{__name__}.{module.name}"))
    for module in pkgutil.iter_modules(__path__)
}

# Served at /operator/rpc, and nowhere else.
OPERATOR_ROUTERS = _FEATURES.pop("operator")
ROUTERS = sorted(
    (router for each in _FEATURES.values() for router in each), key=lambda router: router.namespace
)
