"""The web dashboard: static files that call the same procedures as any other client."""
