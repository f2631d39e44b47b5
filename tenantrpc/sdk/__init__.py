"""Generating clients from an OpenRPC document."""
