"""Sending the small queries of concurrent calls to MongoDB in one round trip."""
