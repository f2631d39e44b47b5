"""Reaching MongoDB and Redis: their URLs, what their errors mean, and the embedded `mongod`."""
