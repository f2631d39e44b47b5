"""The built-in procedures, one file a namespace. A new file is found by itself."""

import importlib
import pkgutil

from server.rpc.router import routers_in

ROUTERS = [
    router
    for module in pkgutil.iter_modules(__path__)
    for router in routers_in(importlib.import_module(f"{__name__}.{module.name}"))
]
