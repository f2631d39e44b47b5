"""Webhooks: managing endpoints, sending them events, and the notices that time or calls give rise to."""
