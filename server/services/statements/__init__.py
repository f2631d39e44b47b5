"""Statements: what an organization used in each of its months, by plan, to bill by."""
