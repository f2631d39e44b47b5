"""An app's storage: what `ctx.collection` returns, and the indexes and transactions behind it."""
