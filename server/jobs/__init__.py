"""A durable queue of background work in MongoDB, and the runner that each process has for it."""
