"""The paths at which calls are served."""

SUPERJSON_PREFIX = "/api/trpc/"
PLAIN_PREFIX = "/trpc/"
TRPC_PREFIXES = (SUPERJSON_PREFIX, PLAIN_PREFIX)
JSONRPC_PATHS = ("/rpc", "/operator/rpc", "/rpc/", "/operator/rpc/")
DOTTED_MCP_PATHS = ("/mcp", "/mcp/")
MCP_PATHS = (*DOTTED_MCP_PATHS, "/mcp/v2", "/mcp/v2/")
