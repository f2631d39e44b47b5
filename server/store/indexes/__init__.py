"""Declaring MongoDB's indexes, and building them without holding up a start."""
