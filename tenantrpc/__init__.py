"""What a file of your own procedures imports: `from tenantrpc import Router, Context, ApiError`."""

import importlib
from typing import TYPE_CHECKING, Any

from schemas.version import VERSION as __version__

if TYPE_CHECKING:
    from schemas.errors import ApiError, Reason
    from schemas.jobs import JobStatus
    from server.records.declarations import Collection
    from server.records.watch import RecordChange
    from server.rpc.app import App
    from server.rpc.context import Context
    from server.rpc.declare.router import Router
    from server.rpc.event_definition import Event
    from server.rpc.job import Job
    from server.rpc.middleware import CallNext
    from server.rpc.system import System
    from tenantrpc import testing as testing

__all__ = [
    "ApiError",
    "App",
    "CallNext",
    "Collection",
    "Context",
    "Event",
    "Job",
    "JobStatus",
    "Reason",
    "RecordChange",
    "Router",
    "System",
    "__version__",
]


def __getattr__(name: str) -> Any:
    """Imports a public name on first use, so that the command line starts without loading the server."""
    match name:
        case "ApiError":
            from schemas.errors import ApiError

            return ApiError
        case "App":
            from server.rpc.app import App

            return App
        case "CallNext":
            from server.rpc.middleware import CallNext

            return CallNext
        case "Collection":
            from server.records.declarations import Collection

            return Collection
        case "RecordChange":
            from server.records.watch import RecordChange

            return RecordChange
        case "Reason":
            from schemas.errors import Reason

            return Reason
        case "Context":
            from server.rpc.context import Context

            return Context
        case "Router":
            from server.rpc.declare.router import Router

            return Router
        case "Event":
            from server.rpc.event_definition import Event

            return Event
        case "Job":
            from server.rpc.job import Job

            return Job
        case "JobStatus":
            from schemas.jobs import JobStatus

            return JobStatus
        case "System":
            from server.rpc.system import System

            return System
        case "testing":
            return importlib.import_module(f"{__name__}.testing")
    raise AttributeError(f"module 'tenantrpc' has no attribute {name!r}")
