"""Counting calls without a write on each one."""
