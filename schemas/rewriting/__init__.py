"""Rewriting the schemas from which pydantic builds its validators. No shape of the API is here."""
