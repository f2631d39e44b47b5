"""A request for each route, and for each way to call it. A new route gets a line here."""

from tests.support.api import rpc


def _request(method, path, expect=200, *, by="routes", **more):
    return {"by": by, "method": method, "path": path, "expect": expect, **more}


def routes(contents):
    for path in ("/healthz", "/readyz", "/docs", "/dashboard", "/dashboard/"):
        yield _request("GET", path, by=None)
    yield _request("GET", "/docs/", 308, by=None)
    # The document has tests of its own.
    document = {"varies": ["openrpc", "info", "servers", "methods", "components"]}
    yield _request("GET", "/openrpc.json", by=None, **document)
    yield _request("POST", "/rpc", body=rpc("rpc.discover"), **document)

    caller = contents.callers["routes"]
    bearer = {"Authorization": f"Bearer {caller['key']}", "X-Organization-ID": caller["organization"]}
    yield _request("POST", "/rpc", by=None, headers=bearer, body=rpc("auth.whoami"))
    yield _request("POST", "/rpc", 401, by=None, body=rpc("auth.whoami"))
    yield _request("POST", "/rpc", body=[rpc("auth.whoami"), rpc("audit.list", id="two")])
    yield _request("POST", "/rpc", body=rpc("parcels.search", ["100", "2100-01-01T00:00:00Z"]))
    yield _request("POST", "/rpc", body=rpc("parcels.search", {"price": "100"}))
    yield _request("POST", "/rpc", 204, body={"jsonrpc": "2.0", "method": "auth.whoami"})

    verification = {"key": contents.callers["revoked"]["key"]}
    for prefix, body in (("/trpc", verification), ("/api/trpc", {"json": verification})):
        yield _request("GET", f"{prefix}/auth.whoami")
        yield _request("GET", f"{prefix}/auth.whoami,audit.list?batch=1", 207)
        yield _request("GET", f"{prefix}/parcels.labels")
        yield _request("POST", f"{prefix}/apiKeys.verify", by="second admin", body=body)

    yield _request("GET", "/auth/verify?scope=parcels:read&cost=2")
    yield _request("POST", "/auth/verify?scopes=parcels:read,chat", 403)
    yield _request("GET", "/auth/verify/parcels?page=2")
    yield _request("GET", "/auth/verify?scope=parcels:read&uri=/parcels?page=2")
    yield _request("GET", "/auth/verify", 401, by=None)

    operations = ["description", "summary", "parameters", "requestBody", "responses", "tags"]
    yield _request("GET", "/openapi.json", by=None, varies=["info", "servers", "components", *operations])
    yield _request("GET", "/operator/openrpc.json", by=None, **document)
    yield _request("GET", "/operator/docs", by=None)
    yield _request("POST", "/operator/rpc", 401, body=rpc("plans.list"))
    acting = {"X-Organization-ID": caller["organization"]}
    yield _request("POST", "/rpc", by="operator", headers=acting, body=rpc("auth.whoami"))
    yield from _mcp()


def _mcp():
    def message(method, params=None, **more):
        prose = ["version", "instructions", "description", "inputSchema", "outputSchema", "text"]
        growing = ["tools", "supportedVersions"]
        return _request("POST", "/mcp", body=rpc(method, params), varies=prose, growing=growing, **more)

    search = {"name": "parcels.search", "arguments": {"price": "100", "since": "2100-01-01T00:00:00Z"}}
    for revision in ("2025-06-18", "2025-11-25"):
        yield message("initialize", {"protocolVersion": revision, "capabilities": {}})
    yield message("ping")
    yield message("tools/list", by="second admin")
    yield message("tools/call", search)
    yield message("tools/call", {"name": "audit.list"})
    yield message("tools/call", {"name": "no.such"})
    yield message("tools/list", expect=401, by=None)
    yield _request("POST", "/mcp", 202, body={"jsonrpc": "2.0", "method": "notifications/initialized"})

    meta = {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    }
    for method, params in (("server/discover", {}), ("tools/call", search)):
        headers = {"MCP-Protocol-Version": "2026-07-28", "Mcp-Method": method, "Mcp-Name": search["name"]}
        yield message(method, params | {"_meta": meta}, headers=headers)
