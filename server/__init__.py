"""The machinery behind the procedures: transports, checks, limits and storage."""
