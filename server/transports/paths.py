"""The paths at which calls are served."""

SUPERJSON_PREFIX = "/api/trpc/"
PLAIN_PREFIX = "/trpc/"
TRPC_PREFIXES = (SUPERJSON_PREFIX, PLAIN_PREFIX)
JSONRPC_PATHS = ("/rpc", "/operator/rpc", "/rpc/", "/operator/rpc/")
MCP_PATHS = ("/mcp", "/mcp/")
