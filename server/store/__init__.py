"""MongoDB and Redis. The drivers are imported here and nowhere else, and nothing here knows a feature."""
