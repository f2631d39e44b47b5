"""Testing an app through the real server: `async with tenantrpc.testing.serve("app.py") as server`."""

from tenantrpc.testing.clients import Client, Server, Subscription, Tenant
from tenantrpc.testing.servers import serve

__all__ = ["Client", "Server", "Subscription", "Tenant", "serve"]
