"""`Router`, and how it turns a Python function into a procedure."""
