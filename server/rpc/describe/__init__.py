"""The API's descriptions, made from the declarations: OpenRPC, OpenAPI and MCP's tools."""
