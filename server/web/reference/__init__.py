"""The reference page at /docs, which renders /openrpc.json in the browser."""
