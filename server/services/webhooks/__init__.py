"""Webhooks: managing endpoints, sending them events, and the notices that no change causes."""
