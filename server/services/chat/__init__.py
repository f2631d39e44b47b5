"""Personas, their sources, and conversations with them."""
